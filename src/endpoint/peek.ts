/** Looks into a file or disk without moving its descriptor. */
import { view } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";
import { allocate } from "../memory.ts";
import { MiB } from "../units.ts";
import type { Patience, Port } from "./port.ts";
import { readAt } from "./source.ts";

export const LONGEST_PEEK: number = MiB;

/** Each answer lies in native memory and lasts until the next. It is shorter than asked only at the end. */
export function peeker(port: Port, watch: Patience): (offset: number, length: number) => Buffer {
  const buffer = allocate(LONGEST_PEEK);
  return (offset: number, length: number): Buffer => {
    const wanted = Math.min(length, LONGEST_PEEK, Number(port.size ?? 0n) - offset);
    let done = 0;
    while (done < wanted) {
      const got = readAt(port, buffer + done, wanted - done, BigInt(offset + done), watch);
      if (got < 0) throw callFailure("read", port.name, got);
      if (got === 0) break;
      done += got;
    }
    return view(buffer, done);
  };
}
