/** `dj wipe DEVICE` */
import { sectorSize } from "../../ffi/ioctl.ts";
import { WIPE } from "../cli/tables.ts";
import { parseHexBytes } from "../cli/values.ts";
import { signatureRanges } from "../device/signatures.ts";
import { openForReadBack, openInput } from "../endpoint/open.ts";
import { peeker } from "../endpoint/peek.ts";
import type { Port } from "../endpoint/port.ts";
import { transfer } from "../engine/transfer.ts";
import { Failure, Status } from "../failure.ts";
import { exactly, namedEnd, type Plan, type Selection } from "../plan.ts";
import type { Reporter } from "../report/reporter.ts";
import { confirm, deliveryLines, diskVoice, overwritingPlan, requireBlockDevices } from "./disks.ts";
import { guardOutputs, openEnds, showPlan } from "./ends.ts";
import { type Command, type Job, tabled } from "./job.ts";

interface Wipe {
  readonly device: string;
  /** Without a limit: that is the disk's size, known once it is open. */
  readonly plan: Plan;
  readonly quick: boolean;
  readonly yes: boolean;
  readonly filling: string;
}

function signaturesOf(disk: Port, reporter: Reporter): Selection {
  const size = Number(disk.size);
  return {
    size,
    ranges: signatureRanges(peeker(openForReadBack(disk, reporter), reporter), size, sectorSize(disk.fd)),
  };
}

function run({ device, plan: base, quick, yes, filling }: Wipe, reporter: Reporter): void {
  reporter.holdSignals();
  requireBlockDevices([device]);
  const input = openInput(base.input, reporter);
  const claims = guardOutputs(base, input, reporter);
  const [disk] = claims;
  if (!disk?.size) throw new Failure(Status.refused, device, "has no medium in it");
  const plan = {
    ...base,
    reading: exactly(base.reading, disk.size),
    selection: quick ? signaturesOf(disk, reporter) : undefined,
  };
  if (plan.dryRun) {
    showPlan(plan, input, reporter);
    return;
  }
  confirm(
    `About to write ${filling} over ${quick ? "the partition tables and signatures" : "all"} of`,
    claims,
    yes,
    reporter,
  );
  reporter.result = transfer(plan, openEnds(plan, input, claims, reporter), reporter);
  const caveat =
    quick && reporter.succeeding() ? [`${device}: all other data is still there and can be recovered`] : [];
  reporter.summary = { lines: [...deliveryLines(reporter, `wrote ${filling} over`), ...caveat], fields: {} };
}

export const wipe: Command = tabled(WIPE, (given): Job => {
  const [device = ""] = given.requireOperands();
  given.atMostOneOf("quick", "random", "pattern");
  const random = given.has("random");
  const bytes = given.value("pattern", parseHexBytes);
  const base = overwritingPlan(
    namedEnd(random ? "/dev/urandom" : "/dev/zero"),
    [device],
    given.has("verify"),
    given,
  );
  // To the engine /dev/zero is one long hole, and a hole on a disk is BLKZEROOUT.
  const plan: Plan = {
    ...base,
    stages: bytes ? [{ kind: "pattern", bytes }] : [],
    writing: { ...base.writing, holes: random || bytes ? "none" : "punch" },
  };
  const filling = random ? "random bytes" : bytes ? "the pattern" : "zeros";
  const request = { device, plan, quick: given.has("quick"), yes: given.has("yes"), filling };
  return { voice: diskVoice("wipe", given), run: (reporter: Reporter): void => run(request, reporter) };
});
