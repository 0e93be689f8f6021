/**
 * Remembers a stream of any length in two mebibytes, well enough to say where another one differs from it.
 * Each entry sums the position-weighted XXH3 hashes of a span of pieces. When the table is full, neighbours merge.
 */
import { type Address, copyMemory, view } from "../../ffi/memory.ts";
import { allocate } from "../base/memory.ts";
import { PAGE } from "../base/units.ts";
import type { Range } from "../plan.ts";

const ENTRIES = 0x40000;

export class PageHashes {
  private readonly sums: BigUint64Array;
  private readonly carry: Address = allocate(PAGE);
  private carried = 0;
  private pieces = 0;
  private piecesPerEntry = 1;
  private length = 0;

  constructor(entries: number = ENTRIES) {
    this.sums = new BigUint64Array(entries);
  }

  update(at: Address, length: number): void {
    this.length += length;
    let done = this.carried > 0 ? this.keep(at, Math.min(length, PAGE - this.carried)) : 0;
    if (this.carried === PAGE) this.finish();
    const bytes = view(at, length);
    for (; done + PAGE <= length; done += PAGE) this.enter(bytes.subarray(done, done + PAGE));
    this.keep(at + done, length - done);
  }

  finish(): void {
    if (this.carried > 0) this.enter(view(this.carry, this.carried));
    this.carried = 0;
  }

  /** The first span in which two finished streams of the same length differ. */
  firstDifference(other: PageHashes): Range | undefined {
    const span = this.piecesPerEntry * PAGE;
    for (let start = 0; start < this.length; start += span) {
      if (this.sums[start / span] !== other.sums[start / span])
        return { start, length: Math.min(span, this.length - start) };
    }
    return undefined;
  }

  private keep(at: Address, length: number): number {
    copyMemory(this.carry + this.carried, at, length);
    this.carried += length;
    return length;
  }

  private enter(piece: Uint8Array): void {
    const { sums } = this;
    if (this.pieces === sums.length * this.piecesPerEntry) {
      for (let i = 0; i < sums.length / 2; i++) sums[i] = (sums[2 * i] ?? 0n) + (sums[2 * i + 1] ?? 0n);
      sums.fill(0n, sums.length / 2);
      this.piecesPerEntry *= 2;
    }
    const entry = Math.floor(this.pieces / this.piecesPerEntry);
    // An odd weight loses no bit of the hash, and makes pieces that changed places count as different.
    sums[entry] = (sums[entry] ?? 0n) + Bun.hash.xxHash3(piece) * BigInt(2 * this.pieces + 1);
    this.pieces++;
  }
}
