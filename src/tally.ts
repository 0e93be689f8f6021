/** What a run has done so far, and the one channel through which the engine tells anyone. */
import type { Failure } from "./failure.ts";
import type { Digest } from "./plan.ts";

export const PHASES = ["idle", "open", "check", "copy", "flush", "verify", "trim", "scrape", "retry"] as const;
export type Phase = (typeof PHASES)[number];

export interface Tally {
  wholeIn: number;
  partialIn: number;
  wholeOut: number;
  partialOut: number;
  /** Without `skipped`. */
  bytesIn: number;
  bytesOut: number;
  /** Lines cut short by dd's `conv=block`. */
  truncated: number;
  /** Bytes consumed while skipping. They count as read, and may pass 2^53. */
  skipped: bigint;
  phase: Phase;
  /** Progress within the phase. A negative total is unknown. */
  done: number;
  total: number;
  /** By `now()`; 0 until the first phase begins. */
  startedAt: number;
  phaseStartedAt: number;
}

export function emptyTally(): Tally {
  return {
    wholeIn: 0,
    partialIn: 0,
    wholeOut: 0,
    partialOut: 0,
    bytesIn: 0,
    bytesOut: 0,
    truncated: 0,
    skipped: 0n,
    phase: "idle",
    done: 0,
    total: -1,
    startedAt: 0,
    phaseStartedAt: 0,
  };
}

/** How much of a rescue's range is in each state, and one status character for each equal slice of it. */
export interface Picture {
  readonly rescued: number;
  readonly untried: number;
  /** In reads that failed, and not yet tried sector by sector. */
  readonly pending: number;
  readonly bad: number;
  readonly cells: string;
}

export const PICTURE_CELLS = 256;

export type Notice =
  | { readonly kind: "partialRead" }
  | { readonly kind: "streamMayHoldMore"; readonly toDisk: boolean }
  | { readonly kind: "readAfterPartial"; readonly bytes: number }
  | { readonly kind: "skipPastEnd"; readonly subject: string }
  | { readonly kind: "steppedOver"; readonly failure: Failure }
  | { readonly kind: "window"; readonly digest: Digest; readonly start: number; readonly length: number }
  | { readonly kind: "text"; readonly subject: string | undefined; readonly text: string };

export interface Watch {
  readonly tally: Tally;
  /** Shows the tally, as it now stands, to whoever prints progress. */
  publish(): void;
  enter(phase: Phase, total: number): void;
  notice(notice: Notice): void;
  /** Reports a failure and lets the run go on. The run cannot end in success after this. */
  fail(failure: Failure): void;
  /** Throws `Interrupted` once a signal has asked dj to stop. */
  checkpoint(): void;
  /** A checkpoint between two records, where dd also brings its progress up to date. */
  betweenRecords(): void;
  /** After `Interrupted`: lets checkpoints pass for a little longer, so that what is held can be written. */
  allowLastWrites(): void;
  /** Says that the next call may block, so that signals are answered meanwhile. */
  mayBlock(): void;
  /** As `mayBlock`, for a read or write that blocks only if `fd` is not ready for `events`. */
  beforeCall(fd: number, events: number, length: number): void;
}

/** What became of one output. */
export interface Delivery {
  readonly name: string;
  readonly path: string | undefined;
  readonly bytes: number;
  readonly ok: boolean;
  readonly verified: boolean;
}

export interface Result {
  readonly outputs: readonly Delivery[];
  readonly digests: readonly Digest[];
  /** False only if the input is known to have been read to its end. */
  readonly inputMayHoldMore: boolean;
}
