/** `dj flash IMAGE DEVICE...` */
import type { Given } from "../cli/getopt.ts";
import { FLASH } from "../cli/tables.ts";
import { parseDigest } from "../cli/values.ts";
import { openInput } from "../endpoint/open.ts";
import { isStorage, type Port } from "../endpoint/port.ts";
import { bytesToRead } from "../engine/extent.ts";
import { transfer } from "../engine/transfer.ts";
import { dataFailure } from "../failure.ts";
import { BMAP_LIMIT, parseBmap } from "../format/bmap.ts";
import { readText } from "../format/text.ts";
import { exactly, type Plan, type Range, type StagePlan, standardInput } from "../plan.ts";
import type { Reporter } from "../report/reporter.ts";
import type { Format } from "../stage/compression.ts";
import { confirm, deliveryLines, diskVoice, overwritingPlan, requireBlockDevices } from "./disks.ts";
import { guardOutputs, openEnds, showPlan } from "./ends.ts";
import { checkImage, type Expectation, findExpectation, inspectImage } from "./image.ts";
import { type Command, type Job, tabled } from "./job.ts";

const UNPACK: StagePlan = { kind: "decompress", rawAllowed: true };
const IMAGES_ONLY: StagePlan = { kind: "diskImageOnly" };

/** A stream cannot be looked at first, so its checks ride along as stages. */
function planForStream(plan: Plan, expectation: Expectation | undefined, vetting: readonly StagePlan[]): Plan {
  const expect: StagePlan[] = expectation ? [{ kind: "expect", digest: expectation.digest }] : [];
  return { ...plan, stages: [...expect, ...vetting] };
}

function planForFile(plan: Plan, image: Port, format: Format | undefined): Plan {
  const size = bytesToRead(plan, image) ?? 0n;
  const sized = { ...plan, reading: exactly(plan.reading, size) };
  if (format) return { ...sized, stages: [{ kind: "decompress", rawAllowed: false }] };
  if (plan.selection && BigInt(plan.selection.size) !== size) {
    throw dataFailure(image.name, `has ${size} bytes, not the ${plan.selection.size} in the block map`);
  }
  return sized;
}

function checksMade({ selection }: Plan, expectation: Expectation | undefined): string[] {
  const ranges = selection?.ranges.filter(({ digest }: Range): boolean => digest !== undefined).length ?? 0;
  return [
    ...(expectation ? [`${expectation.digest.algorithm} checked against ${expectation.origin}`] : []),
    ...(ranges > 0 ? [`${ranges} range(s) checked against the block map`] : []),
  ];
}

function run(
  base: Plan,
  given: Given<typeof FLASH.args>,
  stated: Expectation | undefined,
  reporter: Reporter,
): void {
  reporter.holdSignals();
  reporter.mayBlock();
  const image = openInput(base.input, reporter);
  const isFile = isStorage(image.kind);
  const bmap = given.text("bmap");
  const selection = bmap === undefined ? undefined : parseBmap(readText(bmap, "a block map", BMAP_LIMIT), bmap);
  const beside = image.kind === "file" && image.path !== undefined && !stated;
  const expectation = beside ? findExpectation(image.path, reporter) : stated;
  const vetting = given.has("raw") ? [] : base.guards === "forced" ? [UNPACK] : [UNPACK, IMAGES_ONLY];
  const format = isFile && vetting.length > 0 ? inspectImage(image, vetting, reporter) : undefined;
  const selected = { ...base, selection };
  const plan = isFile ? planForFile(selected, image, format) : planForStream(selected, expectation, vetting);
  const title = format ? `${image.name} (unpacked from ${format})` : image.name;

  requireBlockDevices(given.operands.slice(1));
  const claims = guardOutputs(plan, image, reporter);
  if (!plan.dryRun) confirm(`About to write ${title} to`, claims, given.has("yes"), reporter);
  if (isFile && expectation) checkImage(image, expectation, reporter);
  if (plan.dryRun) {
    for (const text of isFile ? checksMade(base, expectation) : [])
      reporter.notice({ kind: "text", subject: image.name, text });
    showPlan(plan, image, reporter);
    return;
  }
  reporter.result = transfer(plan, openEnds(plan, image, claims, reporter), reporter);
  const anyGood = reporter.result.outputs.some(({ ok }): boolean => ok);
  const checked = anyGood ? checksMade(plan, expectation) : [];
  const checks = anyGood ? [`${title}: ${checked.join("; ") || "no checksum to check it against"}`] : [];
  reporter.summary = { lines: [...checks, ...deliveryLines(reporter, "wrote")], fields: { checked } };
}

export const flash: Command = tabled(FLASH, (given): Job => {
  const [image, ...devices] = given.requireOperands();
  const digest = given.value("expect", parseDigest);
  const plan = overwritingPlan(standardInput(image), devices, !given.has("no-verify"), given);
  return {
    voice: diskVoice("flash", given),
    run: (reporter: Reporter): void => run(plan, given, digest && { digest, origin: "--expect" }, reporter),
  };
});
