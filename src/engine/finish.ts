/** What follows the last write of a copy: syncing, reading back, cutting and closing. */
import { dropCopied, forgetCache } from "../endpoint/cache.ts";
import type { OpenFile } from "../endpoint/file.ts";
import { closeFile, rescanPartitions } from "../endpoint/finish.ts";
import type { Output } from "../endpoint/output.ts";
import type { StartScan } from "../endpoint/scan.ts";
import { Failure, Status } from "../failure.ts";
import { limitBytes, syncOf } from "../plan.ts";
import { attempt } from "../reporting.ts";
import type { PageHashes } from "../stage/page-hashes.ts";
import type { FastPaths } from "./fast-paths.ts";
import type { Copy } from "./loop.ts";
import { verify } from "./verify.ts";

function eachWorking({ records, reporter }: Copy, step: (output: Output, index: number) => void): void {
  for (const [index, output] of records.outputs.entries())
    output.ok &&= attempt(reporter, () => step(output, index));
}

function syncAll({ plan, records, reporter }: Copy): void {
  const { syncsAfterFailure } = plan.writing;
  const sync = syncOf(plan);
  if (sync === "none" && !records.outputs.some(({ leftDirectIo }) => leftDirectIo)) return;
  reporter.enter("flush", -1);
  for (const output of records.outputs.filter(({ ok }) => ok || syncsAfterFailure)) {
    if (!attempt(reporter, () => output.sync(sync === "none" ? "fsync" : sync))) output.ok = false;
  }
}

/** All outputs are read at once, each by a step in turn. */
function readBack(copy: Copy, readers: readonly OpenFile[], written: PageHashes, startScan: StartScan): void {
  const { plan, records, reporter } = copy;
  const working = records.outputs.filter(({ ok }) => ok);
  reporter.enter("verify", working.length * (working[0]?.written() ?? 0));
  const checks = records.outputs.map((output, index) => {
    const reader = readers[index];
    if (!reader) throw new Failure(Status.bug, output.file.name, "was not opened for reading back");
    const ranges = plan.selection?.ranges ?? [{ start: 0, length: output.written() }];
    return verify(reader, output.origin, ranges, written, startScan, reporter);
  });
  while (working.some(({ ok, verified }) => ok && !verified)) {
    eachWorking(copy, (output, index) => {
      output.verified ||= checks[index]?.next().done === true;
    });
  }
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
  fast: FastPaths,
  readers: readonly OpenFile[],
  written: PageHashes | undefined,
  whole: boolean,
): void {
  const { plan, input, records, reporter } = copy;
  const cuts = whole && (plan.writing.truncate === "end" || records.outputs.some(({ file }) => file.pieces));
  if (!cuts || written) syncAll(copy);
  if (whole && written) readBack(copy, readers, written, fast.scan);
  if (cuts) {
    eachWorking(copy, (output) =>
      plan.writing.truncate === "end" || output.file.pieces ? output.cut() : undefined,
    );
    syncAll(copy);
  }
  dropCaches(copy);
  for (const output of records.outputs) {
    if (plan.writing.rereadsPartitions && output.ok) rescanPartitions(output.file, reporter);
    if (!attempt(reporter, () => output.close())) output.ok = false;
  }
  attempt(reporter, () => closeFile(input.file, "closeInput"));
}
