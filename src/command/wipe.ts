/** `dj wipe DEVICE` */
import { WIPE } from "../cli/tables.ts";
import { parseHexBytes } from "../cli/values.ts";
import { findSignatures, type Medium, signatureRanges, volumesOf } from "../device/signatures.ts";
import { openForReadBack, openInput } from "../endpoint/open.ts";
import type { Port } from "../endpoint/port.ts";
import { transfer } from "../engine/transfer.ts";
import { dataFailure, Failure, Status } from "../failure.ts";
import { exactly, namedEnd, type Plan, type Range, type Selection } from "../plan.ts";
import type { Reporter } from "../report/reporter.ts";
import {
  confirm,
  deliveryLines,
  diskVoice,
  mediumOf,
  overwritingPlan,
  requireBlockDevices,
  sectorSizeOf,
} from "./disks.ts";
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

/** What `--quick` looks at. The volumes are noted first, since their table is about to go. */
interface Survey {
  readonly medium: Medium;
  readonly volumes: readonly Range[];
}

function surveyOf(disk: Port, reporter: Reporter): Survey {
  const medium = mediumOf(openForReadBack(disk, reporter), reporter);
  return { medium, volumes: volumesOf(medium, sectorSizeOf(disk)) };
}

function selectionOf({ medium, volumes }: Survey): Selection {
  return { size: medium.size, ranges: signatureRanges(medium, volumes) };
}

function requireBlank({ medium, volumes }: Survey): void {
  const { signatures, complete } = findSignatures(medium, volumes);
  const [left] = signatures;
  if (left) throw dataFailure(medium.name, `still has a signature of ${left.type} at byte ${left.start}`);
  if (!complete) throw new Failure(Status.io, medium.name, "could not be read to check that no signature is left");
}

function run({ device, plan: base, quick, yes, filling }: Wipe, reporter: Reporter): void {
  reporter.holdSignals();
  requireBlockDevices([device]);
  const input = openInput(base.input, reporter);
  const claims = guardOutputs(base, input, reporter);
  const [disk] = claims;
  if (!disk?.size) throw new Failure(Status.refused, device, "has no medium in it");
  const survey = quick ? surveyOf(disk, reporter) : undefined;
  const plan = {
    ...base,
    reading: exactly(base.reading, disk.size),
    selection: survey && selectionOf(survey),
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
  const result = transfer(plan, openEnds(plan, input, claims, reporter), reporter);
  if (survey && reporter.succeeding()) requireBlank(survey);
  reporter.result = result;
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
