/**
 * Copies a file or disk on two threads. Each takes the next chunk, reads and converts it in its own core's cache,
 * and writes it when its turn comes. Since turns go in order, what is written is always an unbroken prefix.
 */
import { pread, write, yieldCore } from "../../ffi/io.ts";
import type { Address } from "../../ffi/memory.ts";
import { allocate } from "../memory.ts";
import type { StagePlan } from "../plan.ts";
import { inPlaceConverter } from "../stage/convert.ts";
import { requireThreadsAlive, spawn } from "../thread/spawn.ts";
import { KiB } from "../units.ts";

export interface RelayJob {
  readonly kind: "relay";
  readonly state: SharedArrayBuffer;
  readonly from: number;
  readonly offset: bigint;
  readonly to: number;
  readonly length: number;
  readonly stages: readonly StagePlan[];
  /** Room for one chunk for each thread. */
  readonly memory: Address;
}

const CHUNK: number = 512 * KiB;

/** The next chunk that nobody has taken. */
const NEXT = 0;
/** The chunk whose turn it is. After a halt it is minus one, less the chunks that are out. */
const TURN = 1;
/** Bytes out of the chunk at which the relay halted. */
const REST = 2;
const STOP = 3;

/** About a millisecond. A turn usually comes sooner than that, and waking a thread that slept holds up both. */
const SPINS = 4000;
const WAIT_MS = 50;

/** The counters are 32 bits wide. */
export const LONGEST_RELAY: number = CHUNK * 2 ** 30;

/** Gives a function that copies one chunk, and says whether there may be more to do. */
function runner(job: RelayJob, buffer: Address): () => boolean {
  const state = new Int32Array(job.state);
  const convert = inPlaceConverter(job.stages);

  const awaitTurn = (chunk: number): boolean => {
    for (let spins = 0; ; spins++) {
      const turn = Atomics.load(state, TURN);
      if (turn === chunk || turn < 0) return turn === chunk;
      if (spins < SPINS) yieldCore();
      else if (Atomics.wait(state, TURN, turn, WAIT_MS) === "timed-out") requireThreadsAlive();
    }
  };

  return (): boolean => {
    const chunk = Atomics.add(state, NEXT, 1);
    const length = Atomics.load(state, STOP) === 0 ? Math.min(CHUNK, job.length - chunk * CHUNK) : 0;
    const read = length > 0 && pread(job.from, buffer, length, job.offset + BigInt(chunk * CHUNK)) === length;
    if (read) convert(buffer, length);
    if (!awaitTurn(chunk)) return false;
    const written = read && Atomics.load(state, STOP) === 0 ? Math.max(0, write(job.to, buffer, length)) : 0;
    // The end, an error and a request to stop all halt the relay the same way.
    if (written < CHUNK) Atomics.store(state, REST, written);
    Atomics.store(state, TURN, written < CHUNK ? -1 - chunk : chunk + 1);
    Atomics.notify(state, TURN);
    return written === CHUNK;
  };
}

export function serveRelay(job: RelayJob): void {
  const run = runner(job, job.memory + CHUNK);
  while (run());
}

export interface Relay {
  /** Copies a chunk on this thread. False once the relay has halted. */
  step(): boolean;
  moved(): number;
  /** Returns when the other thread will write no more. */
  stop(): void;
}

/** The other thread joins in whenever it is up. Nothing depends on its coming at all. */
export function startRelay(route: Pick<RelayJob, "from" | "offset" | "to" | "length" | "stages">): Relay {
  const memory = allocate(2 * CHUNK);
  const job: RelayJob = { ...route, kind: "relay", state: new SharedArrayBuffer(16), memory };
  const state = new Int32Array(job.state);
  spawn(job);
  const step = runner(job, memory);
  return {
    step,
    moved: (): number => {
      const turn = Atomics.load(state, TURN);
      return turn >= 0 ? turn * CHUNK : (-1 - turn) * CHUNK + Atomics.load(state, REST);
    },
    stop: (): void => {
      Atomics.store(state, STOP, 1);
      step();
    },
  };
}
