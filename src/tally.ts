/** What a run has done so far, and the one channel through which the engine tells anyone. */
import { type Failure, failureOf } from "./failure.ts";
import type { Digest, ReportOptions } from "./plan.ts";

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

/** What a single system call needs of the reporter. */
export interface Signals {
  /** Throws `Interrupted` once a signal has asked dj to stop. */
  checkpoint(): void;
  /** Says that the next call may block, so that signals are answered meanwhile. */
  mayBlock(): void;
  /** As `mayBlock`, for a read or write that blocks only if `fd` is not ready for `events`. */
  beforeCall(fd: number, events: number, length: number): void;
}

/** For work that a signal must not cut short. */
export const NEVER_INTERRUPTED: Signals = {
  checkpoint: () => undefined,
  mayBlock: () => undefined,
  beforeCall: () => undefined,
};

/** Something a command has to say, once for people and once for programs. */
export interface Message {
  readonly lines: readonly string[];
  readonly fields: Readonly<Record<string, unknown>>;
}

/** Hears all that happens during a run. `report/reporter.ts` is the one that there is. */
export interface Reporter extends Signals {
  readonly options: ReportOptions;
  readonly tally: Tally;
  /** These two are printed at the end. */
  result: Result | undefined;
  summary: Message | undefined;
  /** Shows the tally, as it now stands, to whoever prints progress. */
  publish(): void;
  paint(picture: Picture): void;
  enter(phase: Phase, total: number): void;
  notice(notice: Notice): void;
  /** Says something that is neither a notice nor a failure, at any level. */
  state(event: string, message: Message): void;
  /** Reports a failure and lets the run go on. The run cannot end in success after this. */
  fail(failure: Failure): void;
  readonly failures: readonly Failure[];
  succeeding(): boolean;
  /**
   * From here on, signals wait for dj to answer them. Call it while there is still only one thread, so that every
   * later one inherits the mask. `discard` names temporary files that must not outlive the run.
   */
  holdSignals(discard?: readonly string[]): void;
  /** Adds a numbered piece of a file that `holdSignals` was told of. */
  discardAlso(piece: string): void;
  /** A checkpoint between two records. */
  betweenRecords(): void;
  /** After `Interrupted`: lets checkpoints pass for a little longer, so that what is held can be written. */
  allowLastWrites(): void;
  /** After `Interrupted`: keeps the run from being ended while something that matters is saved. */
  postponeExit(): void;
}

/** Reports a step's failure and gives false, so that the steps which still make sense can follow. */
export function attempt(reporter: Reporter, step: () => void): boolean {
  const failure = failureOf(step);
  if (failure) reporter.fail(failure);
  return failure === undefined;
}

/** What only some kinds of output have to tell. */
export interface Changes {
  /** Under `--changed`: how many bytes had to be written. */
  readonly bytesWritten?: number;
  readonly pieces?: number;
  /** Under `dj verify`. */
  readonly bytesDiffering?: number;
  readonly firstDifference?: number;
}

/** What became of one output. */
export interface OutputResult extends Changes {
  readonly name: string;
  readonly path: string | undefined;
  readonly bytes: number;
  readonly ok: boolean;
  readonly verified: boolean;
}

export interface Result {
  readonly outputs: readonly OutputResult[];
  readonly digests: readonly Digest[];
  /** False only if the input is known to have been read to its end. */
  readonly inputMayHoldMore: boolean;
}
