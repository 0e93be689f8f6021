/** What all compressors and decompressors have in common, and the loop that drives one. */
import type { Address } from "../../../ffi/memory.ts";
import { allocate, type Emit, isZero } from "../../base/memory.ts";
import { KiB } from "../../base/units.ts";
import type { Volume } from "../../endpoint/peek.ts";
import { dataFailure, Failure, Status } from "../../failure.ts";
import type { Stage, StageContext } from "../stage.ts";

export interface Step {
  readonly consumed: number;
  readonly produced: number;
}

/** Packs or unpacks one stream. */
export interface Coder {
  /** Consumes and produces nothing once the stream has ended and what follows is not another. */
  step(input: Address, length: number, out: Address, room: number): Step;
  /** No more input will come. Returns bytes produced, and is called until that is 0. */
  finish(out: Address, room: number): number;
  /** An encoder that has finished gets ready for another member. */
  restart?(): void;
}

/** A format of compression. */
export interface Codec {
  readonly name: string;
  /** Of a file's name, without the dot. */
  readonly suffix: string;
  /** What the first bytes of a stream are, in hex. */
  readonly magic: RegExp;
  /** A coder that can be slow to return calls `checkpoint` meanwhile. */
  decoder(checkpoint: () => void): Coder;
  encoder?(checkpoint: () => void): Coder;
  /** Throws if the system's library is missing. */
  requireLibrary?(): void;
  /** Checks what can be checked of a file before it is unpacked. */
  checkFile?(volume: Volume): void;
}

/** Thrown by a coder, which does not know whose data it has. */
export class BadStream extends Error {}

export const CUT_SHORT = "it is cut short";
export const TRAILING_DATA = "other data follows its end";

export function missingLibrary(library: string, format: string): Failure {
  return new Failure(Status.system, library, `not installed, and ${format} needs it`);
}

const OUTPUT: number = 512 * KiB;

/** Runs `work`, and words a `BadStream` for the user. */
export function blaming<T>(name: string, format: string, work: () => T): T {
  try {
    return work();
  } catch (thrown) {
    throw thrown instanceof BadStream ? dataFailure(name, `bad ${format} data: ${thrown.message}`) : thrown;
  }
}

/** Progress follows the bytes that the coder has consumed: what it has been handed may stand for gigabytes. */
export function coderStage(coder: Coder, format: string, emit: Emit, { name, reporter }: StageContext): Stage {
  const out = allocate(OUTPUT);
  let ended = false;
  let drained = false;
  let consumedInAll = 0;

  const push = (at: Address, length: number): void => {
    if (drained) coder.restart?.();
    drained = false;
    let done = 0;
    for (let full = false; !ended && (done < length || full); ) {
      reporter.checkpoint();
      const { consumed, produced } = coder.step(at + done, length - done, out, OUTPUT);
      ended = consumed === 0 && produced === 0 && done < length;
      full = produced === OUTPUT;
      done += consumed;
      consumedInAll += consumed;
      reporter.tally.done = consumedInAll;
      if (produced > 0) emit(out, produced);
    }
    // Tapes and block devices pad with zeros. Anything else may be the damaged start of more data.
    if (ended && !isZero(at + done, length - done)) throw new BadStream(TRAILING_DATA);
  };

  const drain = (): void => {
    for (let produced = coder.finish(out, OUTPUT); produced > 0; produced = coder.finish(out, OUTPUT)) {
      emit(out, produced);
      reporter.checkpoint();
    }
    drained = true;
  };

  return {
    push: (at, length) => blaming(name, format, () => push(at, length)),
    drain: () => blaming(name, format, drain),
  };
}
