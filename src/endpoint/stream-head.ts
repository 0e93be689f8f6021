/** Reads the start of a stream early, and serves it again. */
import { type Address, copyMemory, view } from "../../ffi/memory.ts";
import { allocate } from "../base/memory.ts";
import { callFailure } from "../failure.ts";
import { wholeCopy } from "../presets.ts";
import type { Reporter } from "../reporting.ts";
import type { OpenFile, Virtual } from "./file.ts";
import { Input } from "./input.ts";
import { virtualFile } from "./virtual.ts";

export interface StreamHead {
  /** Stands for the whole stream. Any offset within `head` can be read, and read again. */
  readonly file: OpenFile;
  readonly head: Buffer;
  /** The head is all that there is, and `file` has its size. */
  readonly whole: boolean;
}

/** Reads up to `most` bytes, but no more once it has `enough`. */
export function readHead(
  stream: OpenFile,
  most: number,
  enough: (head: Buffer) => boolean,
  reporter: Reporter,
): StreamHead {
  const input = new Input(stream, wholeCopy(stream, []), reporter);
  const read = (at: Address, length: number): number => {
    const got = input.read(at, length);
    if (got < 0) throw callFailure("read", stream.name, got);
    return got;
  };
  const start = allocate(most);
  const room = view(start, most);
  let held = 0;
  while (!input.ended && held < most && !enough(room.subarray(0, held))) {
    held += read(start + held, most - held);
    reporter.checkpoint();
  }
  const whole = input.ended;
  const serve: Virtual["readAt"] = (at, length, offset) => {
    if (offset >= held) {
      if (whole) return 0;
      if (offset !== input.taken) throw new Error(`${stream.name} can be read only once, and in order`);
      return read(at, length);
    }
    const piece = Math.min(length, held - offset);
    copyMemory(at, start + offset, piece);
    return piece;
  };
  const file = virtualFile(stream.name, whole ? BigInt(held) : stream.size, {
    readAt: serve,
    parts: partsOf(stream),
  });
  return { file, head: room.subarray(0, held), whole };
}

/** The real files behind an input. */
export function partsOf(file: OpenFile): readonly OpenFile[] {
  return file.virtual?.parts ?? [file];
}
