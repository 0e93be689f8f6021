/** Packs or unpacks independent blocks on every core, and gives them back in order. */
import type { Address } from "../../../ffi/memory.ts";
import { allocate, type Region } from "../../base/memory.ts";
import { requireThreadsAlive, spawn } from "../../base/threads.ts";
import { codecThreads } from "./budget.ts";

/** Converts one block, and gives how many bytes that made, or a negative number. `detail` is the codec's own. */
export type BlockConverter = (input: Address, detail: number, out: Address, room: number) => number;

export interface PoolTask {
  readonly kind: "blocks";
  /** The codec whose `convertBlock` does the work. */
  readonly codec: string;
  readonly state: SharedArrayBuffer;
  readonly slots: number;
  readonly memory: Address;
  readonly inputSize: number;
  readonly outputSize: number;
}

/** Counts of blocks, and then for each slot its detail, its result and the block that it has finished. */
const [SUBMITTED, TAKEN, HEADER] = [0, 1, 2];
const [DETAIL, RESULT, FINISHED, FIELDS] = [0, 1, 2, 3];
const SLOTS_A_THREAD = 2;
/** A stream that is only being looked into starts no threads. */
const BLOCKS_BEFORE_THREADS = 8;
const WAIT_MS = 10;

function inputOf({ memory, slots, inputSize, outputSize }: PoolTask, block: number): Address {
  return memory + (block % slots) * (inputSize + outputSize);
}

function fieldsOf({ slots }: PoolTask, block: number): number {
  return HEADER + FIELDS * (block % slots);
}

/** Converts the oldest block that nobody has taken. False if there is none. */
function convertNext(task: PoolTask, state: Int32Array, convert: BlockConverter): boolean {
  const block = Atomics.load(state, TAKEN);
  if (block === Atomics.load(state, SUBMITTED)) return false;
  if (Atomics.compareExchange(state, TAKEN, block, block + 1) !== block) return true;
  const [input, fields] = [inputOf(task, block), fieldsOf(task, block)];
  state[fields + RESULT] = convert(input, state[fields + DETAIL] ?? 0, input + task.inputSize, task.outputSize);
  Atomics.store(state, fields + FINISHED, block + 1);
  Atomics.notify(state, fields + FINISHED);
  return true;
}

export function serveBlocks(task: PoolTask, convert: BlockConverter): never {
  const state = new Int32Array(task.state);
  for (;;) {
    const submitted = Atomics.load(state, SUBMITTED);
    if (!convertNext(task, state, convert)) Atomics.wait(state, SUBMITTED, submitted);
  }
}

/** The main thread is one of the threads, so nothing depends on there being others. */
export class BlockPool {
  private readonly task: PoolTask;
  private readonly state: Int32Array;
  private readonly threads: number;
  private submitted = 0;
  private released = 0;

  constructor(
    codec: string,
    private readonly convert: BlockConverter,
    inputSize: number,
    outputSize: number,
    private readonly checkpoint: () => void,
  ) {
    this.threads = codecThreads(SLOTS_A_THREAD * (inputSize + outputSize));
    const slots = this.threads === 1 ? 1 : SLOTS_A_THREAD * this.threads + 1;
    const state = new SharedArrayBuffer(4 * (HEADER + FIELDS * slots));
    this.task = {
      kind: "blocks",
      codec,
      state,
      slots,
      memory: allocate(slots * (inputSize + outputSize)),
      inputSize,
      outputSize,
    };
    this.state = new Int32Array(state);
  }

  capacity(): number {
    return this.task.slots;
  }

  pending(): number {
    return this.submitted - this.released;
  }

  /** Where the next block goes; undefined while every slot is in use. */
  nextInput(): Address | undefined {
    return this.pending() < this.task.slots ? inputOf(this.task, this.submitted) : undefined;
  }

  submit(detail: number): void {
    this.state[fieldsOf(this.task, this.submitted) + DETAIL] = detail;
    Atomics.store(this.state, SUBMITTED, ++this.submitted);
    Atomics.notify(this.state, SUBMITTED);
    for (let more = this.submitted === BLOCKS_BEFORE_THREADS ? this.threads - 1 : 0; more > 0; more--)
      spawn(this.task);
  }

  isOldestReady(): boolean {
    return Atomics.load(this.state, fieldsOf(this.task, this.released) + FINISHED) === this.released + 1;
  }

  /** Works or waits until the oldest block is done. Its `length` is what the converter gave. */
  oldest(): Region {
    const fields = fieldsOf(this.task, this.released);
    for (
      let seen = Atomics.load(this.state, fields + FINISHED);
      !this.isOldestReady();
      seen = Atomics.load(this.state, fields + FINISHED)
    ) {
      const worked = convertNext(this.task, this.state, this.convert);
      if (!worked && Atomics.wait(this.state, fields + FINISHED, seen, WAIT_MS) === "timed-out")
        requireThreadsAlive();
      this.checkpoint();
    }
    return {
      at: inputOf(this.task, this.released) + this.task.inputSize,
      length: this.state[fields + RESULT] ?? 0,
    };
  }

  release(): void {
    this.released++;
  }
}
