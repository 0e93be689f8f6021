/** `dj flash IMAGE DEVICE...` */
import { readText } from "../../base/text.ts";
import { type Command, commandOf } from "../../cli/command.ts";
import type { Arguments } from "../../cli/getopt.ts";
import { defineTable } from "../../cli/options.ts";
import { cautionOf, DISK_OPTIONS, diskReport, YES_OPTION } from "../../cli/shared-options.ts";
import { parseDigest } from "../../cli/values.ts";
import { guardOutputs } from "../../device/guards.ts";
import { bytesToRead } from "../../endpoint/extent.ts";
import { isStorage, type OpenFile } from "../../endpoint/file.ts";
import { openInput } from "../../endpoint/open.ts";
import { runCopy } from "../../engine/copy.ts";
import { dataFailure } from "../../failure.ts";
import { BMAP_LIMIT, parseBmap } from "../../image/bmap.ts";
import { IMAGE_HEAD, requireDiskImage } from "../../image/kinds.ts";
import { copyToDisks, exactly, type Plan, type StagePlan, standardInput } from "../../plan.ts";
import { confirm } from "../../report/confirm.ts";
import { showDryRun } from "../../report/dry-run.ts";
import { resultLines } from "../../report/summary.ts";
import type { Codec } from "../../stage/codec/codec.ts";
import { CODECS, codecNames } from "../../stage/codec/index.ts";
import type { Reporter } from "../../tally.ts";
import { checkImage, type Expectation, findExpectation, inspectImage } from "./inspect.ts";

const OPTIONS = defineTable({
  meta: { name: "flash", description: "write an image to disks, and verify them" },
  args: {
    image: {
      type: "positional",
      valueHint: "IMAGE",
      description: `raw, ${codecNames(CODECS)}; - is standard input`,
    },
    device: { type: "positional", valueHint: "DEVICE...", description: "block devices to overwrite" },
    expect: {
      type: "string",
      valueHint: "ALG:HEX",
      description: "the digest that IMAGE, as it is stored, must have",
    },
    bmap: { type: "string", valueHint: "FILE", description: "write only the ranges in this block map" },
    raw: { type: "boolean", description: "write IMAGE as it is, even if it looks packed" },
    "no-verify": { type: "boolean", description: "do not read the disks back" },
    ...YES_OPTION,
    ...DISK_OPTIONS,
  },
  examples: [["sudo dj flash os.img.xz /dev/sdX", "ask, write, sync and verify"]],
});

const UNPACK: StagePlan = { kind: "decompress", rawAllowed: true };
const IMAGES_ONLY: StagePlan = { kind: "inspect", size: IMAGE_HEAD, check: requireDiskImage };

/** A stream cannot be looked at first, so its checks ride along as stages. */
function planForStream(plan: Plan, expectation: Expectation | undefined, vetting: readonly StagePlan[]): Plan {
  const expect: StagePlan[] = expectation ? [{ kind: "expect", digest: expectation.digest }] : [];
  return { ...plan, stages: [...expect, ...vetting] };
}

function planForFile(plan: Plan, image: OpenFile, codec: Codec | undefined): Plan {
  const size = bytesToRead(plan, image) ?? 0n;
  const sized = { ...plan, reading: exactly(plan.reading, size) };
  if (codec) return { ...sized, stages: [{ kind: "decompress", rawAllowed: false }] };
  if (plan.selection && BigInt(plan.selection.size) !== size) {
    throw dataFailure(image.name, `has ${size} bytes, not the ${plan.selection.size} in the block map`);
  }
  return sized;
}

function checksMade({ selection }: Plan, expectation: Expectation | undefined): string[] {
  const ranges = selection?.ranges.filter(({ digest }) => digest !== undefined).length ?? 0;
  return [
    ...(expectation ? [`${expectation.digest.algorithm} checked against ${expectation.origin}`] : []),
    ...(ranges > 0 ? [`${ranges} range(s) checked against the block map`] : []),
  ];
}

function run(
  base: Plan,
  args: Arguments<typeof OPTIONS.args>,
  stated: Expectation | undefined,
  reporter: Reporter,
): void {
  reporter.holdSignals();
  reporter.mayBlock();
  const image = openInput(base.input, reporter);
  const isFile = isStorage(image.kind);
  const bmap = args.text("bmap");
  const selection = bmap === undefined ? undefined : parseBmap(readText(bmap, "a block map", BMAP_LIMIT), bmap);
  const beside = image.kind === "file" && image.path !== undefined && !stated;
  const expectation = beside ? findExpectation(image.path, reporter) : stated;
  const vetting = args.has("raw") ? [] : base.guards === "forced" ? [UNPACK] : [UNPACK, IMAGES_ONLY];
  const codec = isFile && vetting.length > 0 ? inspectImage(image, vetting, reporter) : undefined;
  const selected = { ...base, selection };
  const plan = isFile ? planForFile(selected, image, codec) : planForStream(selected, expectation, vetting);
  const title = codec ? `${image.name} (unpacked from ${codec.name})` : image.name;

  const claimed = guardOutputs(plan, image, reporter);
  if (!plan.dryRun) confirm(`About to write ${title} to`, claimed, args.has("yes"), reporter);
  if (isFile && expectation) checkImage(image, expectation, reporter);
  if (plan.dryRun) {
    for (const text of isFile ? checksMade(base, expectation) : [])
      reporter.notice({ kind: "text", subject: image.name, text });
    showDryRun(plan, image, reporter);
    return;
  }
  reporter.result = runCopy(plan, image, claimed, reporter);
  const anyGood = reporter.result.outputs.some(({ ok }) => ok);
  const checked = anyGood ? checksMade(plan, expectation) : [];
  const checks = anyGood ? [`${title}: ${checked.join("; ") || "no checksum to check it against"}`] : [];
  reporter.summary = { lines: [...checks, ...resultLines(reporter, "wrote")], fields: { checked } };
}

export const flash: Command = commandOf(OPTIONS, (args) => {
  const [image, ...devices] = args.requireOperands();
  const digest = args.value("expect", parseDigest);
  const plan = copyToDisks(standardInput(image), devices, !args.has("no-verify"), cautionOf(args));
  return {
    report: diskReport("flash", args),
    run: (reporter) => run(plan, args, digest && { digest, origin: "--expect" }, reporter),
  };
});
