/**
 * The SHA-256 of each of many ranges, whose bytes come one range after the other. Ranges are dealt out in turn to
 * several threads, since on a CPU without instructions for it, one thread hashes more slowly than a disk reads.
 */
import { type Address, view } from "../../ffi/memory.ts";
import { allocate, allocateForDirectIo } from "../base/memory.ts";
import { Feeder, planRing, Ring, type RingPlan } from "../base/ring.ts";
import { cores, spawn } from "../base/threads.ts";
import { MiB, roundUp } from "../base/units.ts";
import { type Range, totalLength } from "../plan.ts";
import type { Signals } from "../reporting.ts";
import { newHasher } from "./digest.ts";

export interface RangeDigestTask {
  readonly kind: "rangeDigests";
  readonly ring: RingPlan;
  readonly lengths: Float64Array;
  /** Room for each digest. */
  readonly results: Address;
}

const SLOTS = 4;
const SLOT: number = 2 * MiB;
const DIGEST = 32;
const MOST_THREADS = 4;
/** Keeps a block map well within the size that `flash` reads. */
const MOST_CUTS = 100_000;

/** Gives a function that hashes one slot. */
function rangeHasher({ lengths, results }: RangeDigestTask, ring: Ring): () => void {
  const hasher = newHasher("sha256");
  const digests = view(results, DIGEST * lengths.length);
  let index = 0;
  let hashed = 0;
  return () => {
    const length = ring.take();
    const bytes = view(ring.front(), length);
    for (let done = 0; done < length; ) {
      const count = Math.min(length - done, (lengths[index] ?? length) - hashed);
      hasher.update(bytes.subarray(done, done + count));
      done += count;
      hashed += count;
      if (hashed !== lengths[index]) continue;
      digests.set(hasher.digest(), DIGEST * index++);
      hashed = 0;
    }
    ring.release();
  };
}

export function serveRangeDigests(task: RangeDigestTask): never {
  const hashSlot = rangeHasher(task, new Ring(task.ring, undefined));
  for (;;) hashSlot();
}

/** One thread, and the ranges that it is dealt. */
class HashThread {
  private readonly task: RangeDigestTask;
  private readonly feeder: Feeder;
  /** Set only where there is no thread to do it. */
  private readonly hashSlot: (() => void) | undefined;

  constructor(ranges: readonly Range[], signals: Signals) {
    const ring = planRing(allocateForDirectIo(SLOTS * SLOT), SLOTS, SLOT);
    const lengths = Float64Array.from(ranges, ({ length }) => length);
    this.task = { kind: "rangeDigests", ring, lengths, results: allocate(DIGEST * ranges.length + 1) };
    this.feeder = new Feeder(new Ring(ring, () => signals.checkpoint()));
    signals.mayBlock();
    this.hashSlot = spawn(this.task) ? undefined : rangeHasher(this.task, this.feeder.ring);
  }

  /** Takes at most a slot's worth at a time. */
  update(at: Address, length: number): void {
    this.feeder.feed(at, length);
    this.catchUp();
  }

  /** In hex. */
  finish(): string[] {
    const { results, lengths } = this.task;
    this.feeder.flush();
    this.catchUp();
    this.feeder.ring.drain();
    const digests = view(results, DIGEST * lengths.length);
    return Array.from(lengths, (_, index) => digests.toString("hex", DIGEST * index, DIGEST * (index + 1)));
  }

  private catchUp(): void {
    while (this.hashSlot && this.feeder.ring.pending() > 0) this.hashSlot();
  }
}

/** Threads work side by side only on ranges that fit in their rings. */
function cutShort(ranges: readonly Range[]): Range[] {
  const longest = Math.max(SLOTS * SLOT, roundUp(Math.ceil(totalLength(ranges) / MOST_CUTS), SLOT));
  return ranges.flatMap(({ start, length }) =>
    Array.from({ length: Math.ceil(length / longest) }, (_, index) => ({
      start: start + index * longest,
      length: Math.min(longest, length - index * longest),
    })),
  );
}

export class RangeDigester {
  private readonly ranges: readonly Range[];
  private readonly threads: readonly HashThread[];
  private index = 0;
  private fed = 0;

  constructor(ranges: readonly Range[], signals: Signals) {
    this.ranges = cutShort(ranges);
    const worthwhile = Math.ceil(totalLength(ranges) / (4 * SLOTS * SLOT));
    const count = Math.max(1, Math.min(cores(), MOST_THREADS, worthwhile));
    const dealtTo = (thread: number): Range[] => this.ranges.filter((_, index) => index % count === thread);
    this.threads = Array.from({ length: count }, (_, thread) => new HashThread(dealtTo(thread), signals));
  }

  update(at: Address, length: number): void {
    for (let done = 0; done < length; ) {
      const range = this.ranges[this.index];
      if (!range) throw new Error("more bytes than the ranges hold");
      const count = Math.min(length - done, range.length - this.fed, SLOT);
      this.threads[this.index % this.threads.length]?.update(at + done, count);
      done += count;
      this.fed += count;
      if (this.fed === range.length) [this.index, this.fed] = [this.index + 1, 0];
    }
  }

  /** The same bytes in ranges that may be shorter, each with its digest. */
  finish(): Range[] {
    const hexes = this.threads.map((thread) => thread.finish());
    return this.ranges.map((range, index) => {
      const hex = hexes[index % hexes.length]?.[Math.floor(index / hexes.length)] ?? "";
      return { ...range, digest: { algorithm: "sha256", hex } };
    });
  }
}
