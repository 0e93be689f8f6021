/** An image as it is stored, made fit for looking into whatever it comes from. */
import { addressOf, view } from "../../../ffi/memory.ts";
import { allocate, type Emit } from "../../base/memory.ts";
import { MiB, minOffset } from "../../base/units.ts";
import { type OpenFile, readOffsetOf } from "../../endpoint/file.ts";
import { readAt } from "../../endpoint/input.ts";
import { LONGEST_PEEK, type Peek, peeker } from "../../endpoint/peek.ts";
import { readHead } from "../../endpoint/stream-head.ts";
import { callFailure } from "../../failure.ts";
import { IMAGE_HEAD } from "../../image/kinds.ts";
import type { Reporter, Signals } from "../../reporting.ts";
import type { Packed } from "../../stage/codec/codec.ts";
import { codecOf } from "../../stage/codec/index.ts";
import { archiveFormatOf } from "../../stage/codec/libarchive.ts";
import { emptyTally } from "../../tally.ts";
import type { ImageSource } from "./source.ts";

/** A stream is read this far ahead if it is packed. No format holds back its first output for longer. */
const PACKED_HEAD: number = 5 * MiB;

export interface Stored extends Packed {
  readonly file: OpenFile;
  /** Where the image starts in `file`. */
  readonly start: number;
  readonly head: Buffer;
  /** It can be read through more than once. */
  readonly rereadable: boolean;
}

function isEnough(head: Buffer): boolean {
  return head.length >= IMAGE_HEAD && !codecOf(head) && !archiveFormatOf(head);
}

/** A stream that ends within its head is as good as a file. */
export function storedOf({ file, once }: ImageSource, reporter: Reporter): Stored {
  if (file.size === undefined) {
    const { file: again, head, whole } = readHead(file, PACKED_HEAD, isEnough, reporter);
    const peek: Peek = (offset, length) => head.subarray(offset, offset + length);
    const reach = whole ? "all" : "head";
    return { file: again, start: 0, head: peek(0, IMAGE_HEAD), peek, size: head.length, reach, rereadable: whole };
  }
  const start = Number(minOffset(readOffsetOf(file), file.size));
  const peekFile = peeker(file, reporter);
  const peek: Peek = (offset, length) => {
    reporter.checkpoint();
    return peekFile(start + offset, length);
  };
  // What was written to a disk does not end where the disk does.
  const reach = file.kind === "disk" || file.virtual?.sequential ? "head" : once ? "ends" : "all";
  return {
    file,
    start,
    head: Buffer.from(peek(0, IMAGE_HEAD)),
    peek,
    size: Number(file.size) - start,
    reach,
    rereadable: !once,
  };
}

/** Gives a function that reads a piece from any offset after `start`. It lasts until the next, and is empty at the end. */
export function pieceReader(file: OpenFile, start: number, signals: Signals): (offset: number) => Buffer {
  const buffer = allocate(LONGEST_PEEK);
  return (offset) => {
    signals.checkpoint();
    const wanted = Math.min(LONGEST_PEEK, Number(file.size ?? Number.POSITIVE_INFINITY) - start - offset);
    const got = wanted > 0 ? readAt(file, buffer, wanted, BigInt(start + offset), signals) : 0;
    if (got < 0) throw callFailure("read", file.name, got);
    return view(buffer, got);
  };
}

/** Hands `use` all of a file from `start` on, as the phase "check". */
export function scanFile(file: OpenFile, start: number, reporter: Reporter, use: Emit): void {
  const read = pieceReader(file, start, reporter);
  reporter.enter("check", Number(file.size) - start);
  let done = 0;
  for (let piece = read(0); piece.length > 0; piece = read(done)) {
    use(addressOf(piece), piece.length);
    done += piece.length;
    reporter.tally.done = done;
    reporter.publish();
  }
}

/** For a look ahead at what the copy will meet again, which says nothing and counts for no progress. */
export function unheard(reporter: Reporter): Reporter {
  const silent: Partial<Reporter> = {
    tally: emptyTally(),
    notice: () => undefined,
    checkpoint: () => reporter.checkpoint(),
  };
  return Object.assign(Object.create(reporter), silent);
}
