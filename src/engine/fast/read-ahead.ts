/** Direct I/O has no read-ahead from the kernel. This keeps reads in flight on other threads instead. */
import { type Address, hasRoomFor } from "../../../ffi/memory.ts";
import { allocateForDirectIo } from "../../base/memory.ts";
import { KiB, MiB, roundDown, roundUp } from "../../base/units.ts";
import { plainScan, type StartScan } from "../../endpoint/scan.ts";
import type { Range } from "../../plan.ts";
import { CallSize } from "./call-size.ts";
import { CallThread } from "./call-thread.ts";

const THREADS = 3;
const LARGEST_READ: number = 16 * MiB;
/** Below this, a thread costs more than it saves. */
const WORTH_THREADS: number = 16 * MiB;
/** A gap between two ranges that is quicker to read than to leave out. */
const SMALL_GAP: number = 128 * KiB;

interface Slot {
  readonly thread: CallThread;
  readonly buffer: Address;
  /** What is being read into the buffer. After `finish`, `end` is as far as that got. */
  start: number;
  end: number;
  pending: boolean;
}

/** Widens the ranges to what direct I/O can read, and joins those that are then close. */
function readableSpans(
  ranges: readonly Range[],
  origin: bigint,
  alignment: number,
): { start: number; end: number }[] {
  const shift = Number(origin % BigInt(alignment));
  const spans: { start: number; end: number }[] = [];
  for (const range of ranges) {
    const start = roundDown(shift + range.start, alignment) - shift;
    const end = roundUp(shift + range.start + range.length, alignment) - shift;
    const last = spans.at(-1);
    if (last && start <= last.end + SMALL_GAP) last.end = end;
    else spans.push({ start, end });
  }
  return spans;
}

export const scanAhead: StartScan = (file, origin, ranges, signals) => {
  const plain = plainScan(file, origin, ranges, signals);
  // An inherited descriptor is direct only for the length of each call.
  if (file.alignment === 0 || file.path === undefined) return plain;
  const spans = readableSpans(ranges, origin, file.alignment);
  if (spans.reduce((sum, { start, end }) => sum + end - start, 0) < WORTH_THREADS) return plain;
  if (!hasRoomFor(2 * THREADS * LARGEST_READ)) return plain;

  const size = new CallSize(LARGEST_READ);
  let index = 0;
  let next = spans[0]?.start ?? 0;
  const submit = (slot: Slot): void => {
    while (next >= (spans[index]?.end ?? Number.POSITIVE_INFINITY)) index++;
    const span = spans[index];
    slot.start = span ? Math.max(next, span.start) : Number.POSITIVE_INFINITY;
    slot.end = span ? Math.min(span.end, slot.start + size.bytes) : slot.start;
    slot.pending = span !== undefined;
    next = span ? slot.end : next;
    if (span) slot.thread.startRead(file.fd, slot.buffer, slot.end - slot.start, origin + BigInt(slot.start));
  };
  const finish = (slot: Slot): void => {
    const { result, milliseconds } = slot.thread.finish(signals);
    size.note(result, milliseconds);
    slot.pending = false;
    slot.end = slot.start + Math.max(0, result);
    if (result < 0) error = result;
  };

  signals.mayBlock();
  const slots = Array.from({ length: THREADS }, () => {
    const slot = {
      thread: new CallThread(),
      buffer: allocateForDirectIo(LARGEST_READ),
      start: 0,
      end: 0,
      pending: false,
    };
    submit(slot);
    slot.thread.spawn();
    return slot;
  });
  let turn = 0;
  let error = 0;

  return (offset) => {
    for (let slot = slots[turn]; slot && offset >= slot.start; slot = slots[turn]) {
      if (slot.pending) finish(slot);
      if (offset < slot.end) return { at: slot.buffer + offset - slot.start, length: slot.end - offset };
      submit(slot);
      turn = (turn + 1) % THREADS;
      const failed = error;
      error = 0;
      if (failed < 0 && offset < (slots[turn]?.start ?? 0)) return failed;
    }
    // What lies here came up short or failed when it was read ahead.
    return plain(offset);
  };
};
