/** A thread that makes one read at a time for the main thread, which goes on meanwhile. */
import { pread } from "../../../ffi/io.ts";
import type { Address } from "../../../ffi/memory.ts";
import { requireThreadsAlive, spawn } from "../../base/threads.ts";
import { now } from "../../base/units.ts";
import type { Signals } from "../../reporting.ts";

export interface CallTask {
  readonly kind: "call";
  readonly memory: SharedArrayBuffer;
}

const IDLE = 0;
const ASKED = 1;
const RUNNING = 2;
const DONE = 3;

const [FD, AT, LENGTH, RESULT, MILLISECONDS] = [0, 1, 2, 3, 4];
const WAIT_MS = 10;

interface Mailbox {
  readonly state: Int32Array;
  readonly offset: BigInt64Array;
  readonly numbers: Float64Array;
}

function mailboxIn(memory: SharedArrayBuffer): Mailbox {
  return {
    state: new Int32Array(memory, 0, 1),
    offset: new BigInt64Array(memory, 8, 1),
    numbers: new Float64Array(memory, 16),
  };
}

/** Whichever thread gets to a call first makes it, so nothing depends on the other one being up. */
function makeCall({ state, offset, numbers }: Mailbox): void {
  if (Atomics.compareExchange(state, 0, ASKED, RUNNING) !== ASKED) return;
  const started = now();
  numbers[RESULT] = pread(numbers[FD] ?? -1, numbers[AT] ?? 0, numbers[LENGTH] ?? 0, offset[0] ?? 0n);
  numbers[MILLISECONDS] = now() - started;
  Atomics.store(state, 0, DONE);
  Atomics.notify(state, 0);
}

export function serveCalls({ memory }: CallTask): never {
  const mailbox = mailboxIn(memory);
  for (;;) {
    makeCall(mailbox);
    const state = Atomics.load(mailbox.state, 0);
    if (state !== ASKED) Atomics.wait(mailbox.state, 0, state);
  }
}

export class CallThread {
  private readonly task: CallTask = { kind: "call", memory: new SharedArrayBuffer(56) };
  private readonly mailbox: Mailbox = mailboxIn(this.task.memory);

  /** Until this is called, and where there is no thread to be had, `finish` makes each call itself. */
  spawn(): void {
    spawn(this.task);
  }

  startRead(fd: number, at: Address, length: number, offset: bigint): void {
    const { state, numbers } = this.mailbox;
    numbers.set([fd, at, length]);
    this.mailbox.offset[0] = offset;
    Atomics.store(state, 0, ASKED);
    Atomics.notify(state, 0);
  }

  /** Waits for the call, and gives what it returned and how long it took. */
  finish(signals: Signals): { result: number; milliseconds: number } {
    const { state, numbers } = this.mailbox;
    makeCall(this.mailbox);
    while (Atomics.load(state, 0) === RUNNING) {
      if (Atomics.wait(state, 0, RUNNING, WAIT_MS) === "timed-out") requireThreadsAlive();
      signals.checkpoint();
    }
    Atomics.store(state, 0, IDLE);
    return { result: numbers[RESULT] ?? 0, milliseconds: numbers[MILLISECONDS] ?? 0 };
  }
}
