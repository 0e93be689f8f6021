/** A queue of buffers in native memory, from one thread to one other. */
import { type Address, copyMemory } from "../../ffi/memory.ts";
import type { Region } from "./memory.ts";
import { requireThreadsAlive } from "./threads.ts";

/** All that the other thread needs to open its end. */
export interface RingPlan {
  readonly state: SharedArrayBuffer;
  readonly memory: Address;
  readonly slots: number;
  readonly slotSize: number;
}

const FILLED = 0;
const EMPTIED = 1;
const HEADER_BYTES = 8;

const WAIT_MS = 10;

/** `slots` must be a power of two, since the counters wrap. */
export function planRing(memory: Address, slots: number, slotSize: number): RingPlan {
  return { state: new SharedArrayBuffer(HEADER_BYTES + 8 * slots), memory, slots, slotSize };
}

export class Ring {
  private readonly counters: Int32Array;
  private readonly values: Float64Array;

  /** The main thread passes `whileWaiting`, which may throw to give up. A helper just sleeps. */
  constructor(
    readonly plan: RingPlan,
    private readonly whileWaiting: (() => void) | undefined,
  ) {
    this.counters = new Int32Array(plan.state, 0, HEADER_BYTES / 4);
    this.values = new Float64Array(plan.state, HEADER_BYTES);
  }

  /** Slots committed and not yet released. */
  pending(): number {
    return (Atomics.load(this.counters, FILLED) - Atomics.load(this.counters, EMPTIED)) | 0;
  }

  /** The producer waits for a free slot, fills it, and commits it with a number that says what it holds. */
  reserve(): Address {
    this.waitForAtMost(this.plan.slots - 1);
    return this.plan.memory + this.slot(FILLED) * this.plan.slotSize;
  }

  commit(value: number): void {
    this.values[this.slot(FILLED)] = value;
    this.step(FILLED);
  }

  /** The producer waits until the consumer has released everything. */
  drain(): void {
    this.waitForAtMost(0);
  }

  /** The consumer waits for a slot's number, uses the bytes at `front()`, and releases the slot. */
  take(): number {
    const emptied = Atomics.load(this.counters, EMPTIED);
    this.waitWhile(FILLED, emptied);
    return this.values[this.slot(EMPTIED)] ?? 0;
  }

  front(): Address {
    return this.plan.memory + this.slot(EMPTIED) * this.plan.slotSize;
  }

  release(): void {
    this.step(EMPTIED);
  }

  private slot(counter: number): number {
    return Atomics.load(this.counters, counter) & (this.plan.slots - 1);
  }

  private step(counter: number): void {
    Atomics.add(this.counters, counter, 1);
    Atomics.notify(this.counters, counter);
  }

  private waitForAtMost(slots: number): void {
    const filled = Atomics.load(this.counters, FILLED);
    for (let pending = this.pending(); pending > slots; pending = this.pending()) {
      this.waitWhile(EMPTIED, (filled - pending) | 0);
    }
  }

  private waitWhile(counter: number, value: number): void {
    while (Atomics.load(this.counters, counter) === value) {
      const outcome = Atomics.wait(
        this.counters,
        counter,
        value,
        this.whileWaiting ? WAIT_MS : Number.POSITIVE_INFINITY,
      );
      this.whileWaiting?.();
      if (outcome === "timed-out") requireThreadsAlive();
    }
  }
}

/** The producing end of a ring, for a stream of bytes that comes in pieces of any size. */
export class Feeder {
  private held = 0;
  private size = 0;

  /** `limit` says how full a slot should get, which may change as the stream goes on. */
  constructor(
    readonly ring: Ring,
    private readonly limit: () => number = () => ring.plan.slotSize,
  ) {}

  /** Where the next bytes will go. Those that are fed from there need no copy. */
  room(): Region {
    this.size ||= this.limit();
    return { at: this.ring.reserve() + this.held, length: this.size - this.held };
  }

  feed(at: Address, length: number): void {
    for (let done = 0; done < length; ) {
      const room = this.room();
      const piece = Math.min(length - done, room.length);
      if (room.at !== at + done) copyMemory(room.at, at + done, piece);
      this.held += piece;
      done += piece;
      if (this.held === this.size) this.flush();
    }
  }

  flush(): void {
    if (this.held > 0) this.ring.commit(this.held);
    this.held = 0;
    this.size = 0;
  }

  /** Queues a number that has no bytes, behind everything fed so far. It must not be positive. */
  mark(value: number): void {
    this.flush();
    this.ring.reserve();
    this.ring.commit(value);
  }
}
