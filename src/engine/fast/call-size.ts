/**
 * How much one direct call on a disk should move. A disk that is slow to answer needs much in flight, and a disk that
 * is just slow needs short calls, or signals and progress would wait. Only time tells them apart.
 */
import { KiB, MiB } from "../../base/units.ts";

export const SMALLEST_CALL: number = 256 * KiB;
export const LARGEST_CALL: number = 32 * MiB;
const FIRST_CALL: number = 2 * MiB;

/** Below this, the wait is for copying and not for the disk. More in flight would only cost memory. */
const SHORTEST_MS = 6;
/** A call cannot be interrupted, and the process lasts as long as it does. */
const LONGEST_MS = 200;

export class CallSize {
  bytes: number = FIRST_CALL;
  /** The quickest of the latest calls at this size. One that the scheduler held up says nothing about the disk. */
  private quickest: number = Number.POSITIVE_INFINITY;
  private calls = 0;

  note(bytes: number, milliseconds: number): void {
    if (bytes !== this.bytes) return;
    this.quickest = Math.min(this.quickest, milliseconds);
    if (++this.calls < 2) return;
    if (this.quickest > LONGEST_MS) this.bytes = Math.max(SMALLEST_CALL, this.bytes / 2);
    else if (this.quickest > SHORTEST_MS && this.quickest < LONGEST_MS / 2)
      this.bytes = Math.min(LARGEST_CALL, this.bytes * 2);
    this.quickest = Number.POSITIVE_INFINITY;
    this.calls = 0;
  }
}
