/** The SHA-256 of each of many ranges, whose bytes come one range after the other. Hashed on a thread of its own. */
import { type Address, view } from "../../ffi/memory.ts";
import { allocate, allocateForDirectIo } from "../base/memory.ts";
import { Feeder, planRing, Ring, type RingPlan } from "../base/ring.ts";
import { spawn } from "../base/threads.ts";
import { MiB } from "../base/units.ts";
import type { Range } from "../plan.ts";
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

export class RangeDigester {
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
