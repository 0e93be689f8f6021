/** Finds the image within its packing, and takes a first look at it. */
import { addressOf } from "../../../ffi/memory.ts";
import type { Emit } from "../../base/memory.ts";
import { escaped } from "../../base/quote.ts";
import { KiB } from "../../base/units.ts";
import type { OpenFile } from "../../endpoint/file.ts";
import { readHead } from "../../endpoint/stream-head.ts";
import { Failure, failureOf, refusal, Status } from "../../failure.ts";
import { IMAGE_HEAD, IMAGE_TAIL } from "../../image/kinds.ts";
import type { StagePlan } from "../../plan.ts";
import type { Reporter } from "../../reporting.ts";
import { blaming, type Codec, type Unpacked, UnsupportedStream } from "../../stage/codec/codec.ts";
import { codecOf } from "../../stage/codec/index.ts";
import { archiveFormatOf } from "../../stage/codec/libarchive.ts";
import { NoOneImage } from "../../stage/codec/members.ts";
import { unpackStage } from "../../stage/codec/unpack.ts";
import { afterHead } from "../../stage/head.ts";
import { type Archive, checkArchive, openMember } from "./member.ts";
import { type Stored, scanFile, unheard } from "./stored.ts";

export interface Content {
  /** What the copy reads, and the stages that make the image of that. */
  readonly input: OpenFile;
  readonly stages: readonly StagePlan[];
  /** The formats that it is packed in, the innermost first. */
  readonly packing: readonly string[];
  readonly member: string | undefined;
  readonly size: Unpacked | undefined;
  /** The first `IMAGE_HEAD` bytes. Undefined if a stream's packing has not let them out yet. */
  readonly head: Buffer | undefined;
  /** The last `IMAGE_TAIL` bytes, where they can be had. */
  readonly tail: Buffer | undefined;
  /** True if `input` is the image as it is stored. Otherwise it shows the stored bytes to the `see` it was given. */
  readonly readsStored: boolean;
  /** Reads all of the image, apart from the copy. Only for what can be read again. */
  scan(use: Emit): void;
}

const PROBE: number = 64 * KiB;

class SeenEnough extends Error {}

export function storedTail({ peek, size, reach }: Stored): Buffer | undefined {
  return reach === "head" ? undefined : Buffer.from(peek(Math.max(0, size - IMAGE_TAIL), IMAGE_TAIL));
}

export function rawContent(stored: Stored, reporter: Reporter): Content {
  return {
    input: stored.file,
    stages: [],
    packing: [],
    member: undefined,
    size: { bytes: stored.size, exact: stored.file.size !== undefined },
    head: stored.head,
    tail: storedTail(stored),
    readsStored: true,
    scan: (use) => scanFile(stored.file, stored.start, reporter, use),
  };
}

/** Unpacks just enough to see the head. */
function unpackedHead(stored: Stored, codec: Codec, reporter: Reporter): Buffer | undefined {
  let head: Buffer | undefined;
  const keeper = afterHead(IMAGE_HEAD, (bytes) => {
    head = bytes;
    throw new SeenEnough();
  });
  const context = { name: stored.file.name, reporter: unheard(reporter), headOnly: true };
  const stage = unpackStage(codec.name, true, keeper.push, context);
  try {
    for (let at = 0, piece = stored.peek(0, PROBE); piece.length > 0; piece = stored.peek(at, PROBE)) {
      at += piece.length;
      stage.push(addressOf(piece), piece.length);
    }
    // Where a stream goes on, this makes the decoder give up what it holds, and then complain of the cut.
    const failure = failureOf(() => stage.drain());
    if (failure && stored.file.size !== undefined) throw failure;
    if (!failure) keeper.drain();
  } catch (thrown) {
    if (!(thrown instanceof SeenEnough)) throw thrown;
  }
  return head;
}

/** Words what is wrong with a packing. What dj cannot open is refused, and is not bad data. */
function inspecting<Result>({ file }: Stored, format: string, work: () => Result): Result {
  return blaming(file.name, format, () => {
    try {
      return work();
    } catch (thrown) {
      const isArchive = format === "tar" || format === "7z";
      if (!(thrown instanceof UnsupportedStream || (isArchive && thrown instanceof NoOneImage))) throw thrown;
      throw new Failure(Status.refused, file.name, `this is a ${format} archive, and ${thrown.message}`);
    }
  });
}

function endsOf(head: Buffer | undefined, stated: Unpacked | undefined): Pick<Content, "head" | "tail" | "size"> {
  if (!head || head.length === IMAGE_HEAD) return { head, tail: undefined, size: stated };
  return { head, tail: head.subarray(-IMAGE_TAIL), size: { bytes: head.length, exact: true } };
}

function packedContent(stored: Stored, codec: Codec, reporter: Reporter): Content {
  const stated = inspecting(stored, codec.name, () => codec.measure?.(stored));
  const ends = endsOf(unpackedHead(stored, codec, reporter), stated);
  return {
    ...ends,
    input: stored.file,
    stages: [{ kind: "unpack", codec: codec.name, size: ends.size?.exact ? ends.size.bytes : undefined }],
    packing: [codec.name],
    member: stated?.member,
    readsStored: true,
    scan: (use) => {
      const stage = unpackStage(codec.name, true, use, { name: stored.file.name, reporter: unheard(reporter) });
      scanFile(stored.file, stored.start, reporter, stage.push);
      stage.drain();
    },
  };
}

function archiveContent(archive: Archive, see: Emit | undefined, reporter: Reporter): Content {
  const { format, codec, stored } = archive;
  const { member, file } = inspecting(stored, format, () => {
    checkArchive(archive, reporter);
    return openMember(archive, see, reporter);
  });
  const ahead = readHead(file, IMAGE_HEAD, () => false, reporter);
  return {
    ...endsOf(ahead.head, { bytes: member.size, exact: true }),
    input: ahead.file,
    // With no stage, the engine would stop short of an end that a block map leaves out, and so of the archive's checks.
    stages: [
      { kind: "watch", purpose: `unpack ${escaped(member.name)}`, see: () => undefined, end: () => undefined },
    ],
    packing: codec ? [format, codec.name] : [format],
    member: member.name,
    readsStored: false,
    scan: (use) =>
      scanFile(inspecting(stored, format, () => openMember(archive, undefined, reporter)).file, 0, reporter, use),
  };
}

/** With `force`, an archive of a file that gives no one image stands for itself. */
export function contentOf(stored: Stored, force: boolean, see: Emit | undefined, reporter: Reporter): Content {
  const codec = codecOf(stored.head);
  const outer = codec ? packedContent(stored, codec, reporter) : rawContent(stored, reporter);
  const format = outer.head && archiveFormatOf(outer.head);
  if (!format || (codec && (format === "7z" || !("decoder" in codec)))) return outer;
  try {
    return archiveContent({ format, codec, stored }, see, reporter);
  } catch (thrown) {
    if (!(thrown instanceof Failure && thrown.status === Status.refused && stored.rereadable)) throw thrown;
    if (force) return outer;
    throw refusal(stored.file.name, thrown.message);
  }
}
