/** What follows the last write of a copy: syncing, reading back, cutting and closing. */
import { dropCopied, forgetCache } from "../endpoint/cache.ts";
import type { OpenFile } from "../endpoint/file.ts";
import { closeFile, rescanPartitions, setLength, syncOutput } from "../endpoint/finish.ts";
import type { Output } from "../endpoint/output.ts";
import { Failure, Status } from "../failure.ts";
import { limitBytes } from "../plan.ts";
import type { PageHashes } from "../stage/page-hashes.ts";
import { attempt } from "../tally.ts";
import type { Copy } from "./loop.ts";
import { verify } from "./verify.ts";

function eachWorking({ records, reporter }: Copy, step: (output: Output, index: number) => void): void {
  for (const [index, output] of records.outputs.entries())
    output.ok &&= attempt(reporter, () => step(output, index));
}

function syncAll({ plan, records, reporter }: Copy): void {
  const { sync, syncsAfterFailure } = plan.writing;
  const implied = plan.checks.verify || records.outputs.some(({ leftDirectIo }) => leftDirectIo);
  if (sync === "none" && !implied) return;
  reporter.enter("flush", -1);
  for (const output of records.outputs.filter(({ ok }) => ok || syncsAfterFailure)) {
    if (!attempt(reporter, () => syncOutput(output.file, sync === "none" ? "fsync" : sync, reporter)))
      output.ok = false;
  }
}

function readBack(copy: Copy, readers: readonly OpenFile[], written: PageHashes): void {
  const { plan, records, reporter } = copy;
  const working = records.outputs.filter(({ ok }) => ok);
  reporter.enter("verify", working.length * (working[0]?.written() ?? 0));
  eachWorking(copy, (output, index) => {
    const reader = readers[index];
    if (!reader) throw new Failure(Status.bug, output.file.name, "was not opened for reading back");
    const ranges = plan.selection?.ranges ?? [{ start: 0, length: output.written() }];
    verify(reader, output.origin, ranges, written, reporter);
    output.verified = true;
  });
}

/** dd's `nocache`. With nothing to copy, it asks for the whole file, and only that request can fail. */
function dropCaches(copy: Copy): void {
  const { plan, input, reporter } = copy;
  const drop = (file: OpenFile, origin: bigint, length: number, toTheEnd: boolean): void => {
    if (limitBytes(plan.reading) === 0n) forgetCache(file);
    else dropCopied(file, origin, length, toTheEnd);
  };
  if (input.file.flags.includes("nocache"))
    attempt(reporter, () => drop(input.file, input.origin, input.taken, input.ended));
  eachWorking(copy, ({ file, origin, offset, leftDirectIo }) => {
    const atItsEnd =
      leftDirectIo || (input.ended && (plan.writing.truncate !== "never" || file.path === undefined));
    if (file.flags.includes("nocache") || leftDirectIo) drop(file, origin, offset, atItsEnd);
  });
}

/** Only a `whole` stream is read back, or may cut an output. `written` is there if the plan verifies. */
export function finishCopy(
  copy: Copy,
  readers: readonly OpenFile[],
  written: PageHashes | undefined,
  whole: boolean,
): void {
  const { plan, input, records, reporter } = copy;
  const cuts = whole && plan.writing.truncate === "end";
  if (!cuts || written) syncAll(copy);
  if (whole && written) readBack(copy, readers, written);
  if (cuts) {
    eachWorking(copy, (output) => setLength(output.file, output.position(), reporter));
    syncAll(copy);
  }
  dropCaches(copy);
  for (const output of records.outputs) {
    if (plan.writing.rereadsPartitions && output.ok) rescanPartitions(output.file, reporter);
    if (!attempt(reporter, () => closeFile(output.file, "closeOutput"))) output.ok = false;
  }
  attempt(reporter, () => closeFile(input.file, "closeInput"));
}
