/** Reads a file or disk on another thread, ahead of the copy. The main thread still does all that can go wrong. */
import { pread } from "../../ffi/io.ts";
import type { Address } from "../../ffi/memory.ts";
import { allocateForDirectIo } from "../memory.ts";
import { planRing, Ring, type RingPlan, serve } from "../thread/ring.ts";
import { spawn } from "../thread/spawn.ts";
import { KiB, MiB, roundDown } from "../units.ts";
import type { Patience } from "./port.ts";
import type { Source } from "./source.ts";

export interface ReadAheadJob {
  readonly kind: "readAhead";
  readonly ring: RingPlan;
  readonly fd: number;
  readonly offset: bigint;
  readonly length: number;
}

const SLOT: number = 512 * KiB;
export const LARGEST_BLOCK_AHEAD: number = 4 * MiB;

/** Ends with a slot of 0 at the first read that is not whole, or when all is read. */
export function serveReadAhead(job: ReadAheadJob): void {
  serve(job.ring, (ring: Ring): void => {
    for (let done = 0; ; ) {
      const length = Math.min(ring.plan.slotSize, job.length - done);
      const whole = pread(job.fd, ring.reserve(), length, job.offset + BigInt(done)) === length;
      ring.commit(whole ? length : 0);
      if (!whole || length === 0) return;
      done += length;
    }
  });
}

/** Hands `use` the next `length` bytes in runs of whole blocks, or as many of them as read without trouble. */
export function readAhead(
  source: Source,
  length: number,
  block: number,
  watch: Patience,
  use: (at: Address, length: number) => void,
): void {
  const slotSize = roundDown(SLOT, block) || block;
  const slots = slotSize > SLOT ? 2 : 4;
  const plan = planRing(allocateForDirectIo(slots * slotSize), slots, slotSize);
  watch.mayBlock();
  const job: ReadAheadJob = {
    kind: "readAhead",
    ring: plan,
    fd: source.port.fd,
    offset: source.position(),
    length,
  };
  if (!spawn(job)) return;
  const ring = new Ring(plan, (): void => watch.checkpoint());
  for (let got = ring.take(); got > 0; got = ring.take()) {
    watch.checkpoint();
    source.moveTo(source.taken + got);
    use(ring.front(), got);
    ring.release();
  }
}
