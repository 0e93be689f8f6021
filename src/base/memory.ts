/** Buffers, and runs of zeros that need none. */
import { type Address, mapHugeMemory, mapMemory, sameMemory } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";
import { MiB } from "./units.ts";

/** Takes `length` bytes at `at`, which stay valid only during the call. */
export type Emit = (at: Address, length: number) => void;

export interface Region {
  readonly at: Address;
  readonly length: number;
}

function mapped(at: Address): Address {
  if (at < 0) throw callFailure("allocateInput", "buffer", at);
  return at;
}

export function allocate(length: number): Address {
  return mapped(mapMemory(length, false));
}

export function allocateForDirectIo(length: number): Address {
  return mapped(mapHugeMemory(length));
}

/** In place of an address: that many zeros, known without having been read. */
export const ZEROS: Address = 0;

export function advance(at: Address, bytes: number): Address {
  return at === ZEROS ? ZEROS : at + bytes;
}

let zeroBuffer: Address | undefined;

/** A mebibyte that is never written, and so costs one shared page. */
function zeros(): Address {
  zeroBuffer ??= allocate(MiB);
  return zeroBuffer;
}

/** Hands over the bytes in pieces of at most a mebibyte, with real zeros in place of `ZEROS`. */
export function inPieces(at: Address, length: number, emit: Emit): void {
  for (let done = 0; done < length; done += MiB)
    emit(at === ZEROS ? zeros() : at + done, Math.min(MiB, length - done));
}

export function isZero(at: Address, length: number): boolean {
  for (let done = 0; done < length; done += MiB) {
    if (!sameMemory(at + done, zeros(), Math.min(MiB, length - done))) return false;
  }
  return true;
}
