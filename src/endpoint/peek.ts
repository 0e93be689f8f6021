/** Looks into a file or disk without moving its descriptor. */
import { view } from "../../ffi/memory.ts";
import { allocate } from "../base/memory.ts";
import { MiB } from "../base/units.ts";
import { callFailure } from "../failure.ts";
import type { Signals } from "../reporting.ts";
import type { OpenFile } from "./file.ts";
import { readAt } from "./input.ts";

export const LONGEST_PEEK: number = MiB;

/** Each answer lies in native memory and lasts until the next. It is shorter than asked only at the end. */
export type Peek = (offset: number, length: number) => Buffer;

/** A file or disk that is open for looking into. */
export interface Peekable {
  readonly name: string;
  readonly fd: number;
  readonly size: number;
  readonly peek: Peek;
}

export function peekableOf(file: OpenFile, signals: Signals): Peekable {
  return { name: file.name, fd: file.fd, size: Number(file.size), peek: peeker(file, signals) };
}

export function peeker(file: OpenFile, signals: Signals): Peek {
  const buffer = allocate(LONGEST_PEEK);
  return (offset, length) => {
    const wanted = Math.min(length, LONGEST_PEEK, Number(file.size ?? (file.virtual ? Infinity : 0)) - offset);
    let done = 0;
    while (done < wanted) {
      const got = readAt(file, buffer + done, wanted - done, BigInt(offset + done), signals);
      if (got < 0) throw callFailure("read", file.name, got);
      if (got === 0) break;
      done += got;
    }
    return view(buffer, done);
  };
}
