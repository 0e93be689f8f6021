/**
 * Writes a disk on a thread of its own, so that reading, decompressing and several disks all overlap. The ring is
 * all the data that is ever waiting, and one thread writes it in order: what is written is an unbroken prefix.
 */
import type { Address } from "../../ffi/memory.ts";
import { callFailure, Failure } from "../failure.ts";
import { allocateForDirectIo } from "../memory.ts";
import { Feeder, planRing, Ring, type RingPlan } from "../thread/ring.ts";
import { noThread, spawn } from "../thread/spawn.ts";
import { MiB } from "../units.ts";
import { NEVER_INTERRUPTED, type Patience, type Port } from "./port.ts";
import { type Outlet, PLAIN_SINK, Sink } from "./sink.ts";

export interface WriteBehindJob {
  readonly kind: "writeBehind";
  readonly ring: RingPlan;
  readonly port: Port;
  readonly progress: BigInt64Array;
}

const WRITTEN = 0;
const ERRNO = 1;
const CANCELLED = 2;

const SLOTS = 2;
const SLOT: number = 4 * MiB;

/** A slot holds so many bytes to write or, if its number is negative, so many to skip. */
export function serveWriteBehind({ ring: plan, port, progress }: WriteBehindJob): void {
  const ring = new Ring(plan, undefined);
  const sink = new Sink(port, { ...PLAIN_SINK, syncs: port.alignment === 0 }, NEVER_INTERRUPTED);
  for (;;) {
    const length = ring.take();
    try {
      const stopped = Atomics.load(progress, ERRNO) !== 0n || Atomics.load(progress, CANCELLED) !== 0n;
      if (!stopped && length < 0) sink.skip(-length);
      else if (!stopped) sink.write(ring.front(), length);
    } catch (thrown) {
      if (!(thrown instanceof Failure) || thrown.detail.errno === undefined) throw thrown;
      Atomics.store(progress, ERRNO, BigInt(thrown.detail.errno));
    }
    Atomics.store(progress, WRITTEN, BigInt(sink.written()));
    ring.release();
  }
}

export class WriteBehind implements Outlet {
  private readonly progress: BigInt64Array = new BigInt64Array(new SharedArrayBuffer(24));
  private readonly feeder: Feeder;
  private count = 0;
  private cancelled = false;

  constructor(
    private readonly port: Port,
    watch: Patience,
  ) {
    const ring = planRing(allocateForDirectIo(SLOTS * SLOT), SLOTS, SLOT);
    const job: WriteBehindJob = { kind: "writeBehind", ring, port, progress: this.progress };
    if (!spawn(job)) throw noThread();
    this.feeder = new Feeder(new Ring(ring, (): void => (this.cancelled ? undefined : watch.checkpoint())));
  }

  accepted(): number {
    return this.count;
  }

  written(): number {
    return Number(Atomics.load(this.progress, WRITTEN));
  }

  write(at: Address, length: number): void {
    this.throwAnyFailure();
    this.feeder.feed(at, length);
    this.count += length;
  }

  skip(length: number): void {
    this.feeder.mark(-length);
  }

  settle(): void {
    this.feeder.flush();
    this.feeder.ring.drain();
    this.throwAnyFailure();
  }

  /** Drops what is waiting, and waits only for the write that is under way. */
  cancel(): void {
    this.cancelled = true;
    Atomics.store(this.progress, CANCELLED, 1n);
    this.feeder.ring.drain();
  }

  private throwAnyFailure(): void {
    const errno = Number(Atomics.load(this.progress, ERRNO));
    if (errno !== 0) throw callFailure("write", this.port.name, -errno);
  }
}
