/** Refuses a copy within one file or disk whose writes would land on bytes that it has yet to read. */
import type { Stat } from "../../ffi/files.ts";
import { storageOf } from "../device/storage.ts";
import { STDOUT } from "../endpoint/open.ts";
import { appends, offsetOf, type Port } from "../endpoint/port.ts";
import { inputStart } from "../engine/extent.ts";
import { refusal } from "../failure.ts";
import { changesLength, type End, limitBytes, type Plan } from "../plan.ts";
import { minOffset, roundUp } from "../units.ts";

/** The offset at which the copy will start writing. */
export function outputStart(plan: Plan, end: End, found: Stat | undefined): bigint {
  if (end.path !== undefined) return plan.writing.seek;
  return (found && appends(STDOUT) ? found.size : offsetOf(STDOUT)) + plan.writing.seek;
}

export function refuseOvertaking(plan: Plan, input: Port, end: End, found: Stat): void {
  if (input.size === undefined) return;
  const [from, to] = [storageOf(input.stat), storageOf(found)];
  const distance = to.start - from.start;
  const apart =
    (from.size !== undefined && distance >= from.size) || (to.size !== undefined && -distance >= to.size);
  if (from.id !== to.id || apart) return;
  if (plan.writing.disks) throw refusal(end.name, "holds the image itself");
  const { reading, writing } = plan;
  const start = inputStart(plan, input);
  const limit = limitBytes(reading);
  if (start >= input.size || limit === 0n) return;
  // A file grows as it is written, so without a limit its end is never reached. A disk has an end.
  const span = input.kind === "disk" ? minOffset(input.size - start, limit ?? input.size) : limit;
  const lead = distance + outputStart(plan, end, found) - start;
  const readBeforeWriting = end.path === undefined && writing.seek > 0n ? 0 : roundUp(writing.block, reading.block);
  if (span !== undefined && (lead >= span || span <= readBeforeWriting)) return;
  const grows = changesLength(plan) || (reading.pad !== undefined && reading.onPartial === "notice");
  if (lead > 0n || grows) {
    throw refusal(end.name, "is also the input, and the writes would overtake the reads");
  }
}
