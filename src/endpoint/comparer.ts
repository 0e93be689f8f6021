/** Compares a stream with what a file or disk holds, a page at a time. */
import { type Address, sameMemory } from "../../ffi/memory.ts";
import { advance, allocate, isZero, type Region, ZEROS } from "../base/memory.ts";
import { KiB, MiB, PAGE } from "../base/units.ts";
import { type Range, rangesWithin } from "../plan.ts";
import type { Signals } from "../reporting.ts";
import { forgetCache } from "./cache.ts";
import type { OpenFile } from "./file.ts";
import { syncOutput } from "./finish.ts";
import { readAt } from "./input.ts";
import type { Scan, StartScan } from "./scan.ts";

/** Takes a stretch of the stream that is all alike: the same as the file, or not. `error` is minus errno, or 0. */
export type Verdict = (
  at: Address,
  length: number,
  same: boolean,
  held: Address | undefined,
  error: number,
) => void;

/** After a read has failed, so much is tried by itself. */
const RETRY: number = 64 * KiB;

export class Comparer {
  private readonly scan: Scan;
  private readonly size: number;
  private readonly spare: Address = allocate(RETRY);
  /** Up to here a large read has failed. */
  private carefulUntil = 0;

  constructor(
    private readonly reader: OpenFile,
    private readonly origin: bigint,
    wanted: readonly Range[],
    startScan: StartScan,
    private readonly signals: Signals,
  ) {
    this.size = Math.max(0, Number((reader.size ?? 0n) - origin));
    if (reader.alignment === 0) {
      // Only what is clean can be dropped from the cache.
      syncOutput(reader, "fsync", signals);
      forgetCache(reader);
    }
    this.scan = startScan(reader, origin, rangesWithin(wanted, this.size), signals);
  }

  /** `offset` is counted from the origin, and only ever rises. What the file lacks is not the same. */
  compare(at: Address, length: number, offset: number, verdict: Verdict): void {
    for (let done = 0; done < length; ) {
      this.signals.checkpoint();
      const held = this.read(offset + done);
      const known = typeof held === "number" ? RETRY : held.length || length;
      const size = Math.min(length - done, known);
      if (typeof held === "number" || held.length === 0)
        verdict(advance(at, done), size, false, undefined, Number(held) || 0);
      else
        comparePages(
          advance(at, done),
          held.at,
          size,
          Number((this.origin + BigInt(offset + done)) % BigInt(PAGE)),
          verdict,
        );
      done += size;
    }
  }

  private read(offset: number): Region | number {
    if (offset >= this.size) return { at: 0, length: 0 };
    const held = offset < this.carefulUntil ? undefined : this.scan(offset);
    if (typeof held === "object") return held;
    if (held !== undefined) this.carefulUntil = offset + 4 * MiB;
    const got = readAt(this.reader, this.spare, RETRY, this.origin + BigInt(offset), this.signals);
    return got < 0 ? got : { at: this.spare, length: got };
  }
}

function matches(at: Address, held: Address, length: number): boolean {
  return at === ZEROS ? isZero(held, length) : sameMemory(at, held, length);
}

/** `shift` is how far into a page of the file the bytes start. */
function comparePages(at: Address, held: Address, length: number, shift: number, verdict: Verdict): void {
  let start = 0;
  let same = matches(at, held, length);
  for (let done = same ? length : 0, next = PAGE - shift; done < length; done = next, next += PAGE) {
    if (matches(advance(at, done), held + done, Math.min(next, length) - done) === same) continue;
    if (done > start) verdict(advance(at, start), done - start, same, held + start, 0);
    start = done;
    same = !same;
  }
  verdict(advance(at, start), length - start, same, held + start, 0);
}
