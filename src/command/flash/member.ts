/** The image in a tar or 7z archive, as an input of its own. */
import { SEEK_CUR, SEEK_SET } from "../../../ffi/constants.ts";
import { type Address, addressOf, copyMemory, fillMemory, view } from "../../../ffi/memory.ts";
import { advance, allocate, type Emit, inPieces, type Region, ZEROS } from "../../base/memory.ts";
import { MiB } from "../../base/units.ts";
import type { OpenFile, Virtual } from "../../endpoint/file.ts";
import { partsOf } from "../../endpoint/stream-head.ts";
import { virtualFile } from "../../endpoint/virtual.ts";
import type { Reporter } from "../../reporting.ts";
import {
  BadStream,
  blaming,
  CORRUPT,
  CUT_SHORT,
  coding,
  type StreamCodec,
  UnsupportedStream,
} from "../../stage/codec/codec.ts";
import {
  type ArchiveFormat,
  type ArchiveInput,
  archiveReader,
  sevenZipLength,
} from "../../stage/codec/libarchive.ts";
import { imageAmong, isLikelyImage, type Member, mayBeImage, SMALL_MEMBER } from "../../stage/codec/members.ts";
import { pieceReader, type Stored } from "./stored.ts";

const SLOW_TO_LIST: number = 32 * MiB;

export interface Archive {
  readonly format: ArchiveFormat;
  /** What the archive itself is packed in. dj unpacks that, since libarchive does not check every format's CRC. */
  readonly codec: StreamCodec | undefined;
  readonly stored: Stored;
}

interface Feed extends ArchiveInput {
  /** Reads what the archive has left unread, so that its packing and its digest are checked to the end. */
  finish(): void;
}

/** `see` is shown each stored byte once and in order, however libarchive jumps. */
function storedFeed({ format, codec, stored }: Archive, see: Emit | undefined, reporter: Reporter): Feed {
  const read = pieceReader(stored.file, stored.start, reporter);
  let [position, seen] = [0, 0];
  const next = (): Buffer => {
    const piece = read(position);
    const fresh = position <= seen ? piece.subarray(seen - position) : undefined;
    if (fresh?.length) see?.(addressOf(fresh), fresh.length);
    seen += fresh?.length ?? 0;
    position += piece.length;
    return piece;
  };
  const seek = (offset: number, whence: number): number => {
    position = offset + (whence === SEEK_SET ? 0 : whence === SEEK_CUR ? position : stored.size);
    if (position < 0 || position > stored.size) throw new BadStream(CUT_SHORT);
    return position;
  };
  const finish = (): void => {
    // A writer to a pipe fails unless all that it writes is read.
    if (!see && stored.file.size !== undefined) return;
    position = seen;
    while (next().length > 0);
  };
  return { next, finish, seek: format === "7z" || (!codec && stored.rereadable) ? seek : undefined };
}

function feedOf(archive: Archive, see: Emit | undefined, reporter: Reporter): Feed {
  const { codec, stored } = archive;
  const feed = storedFeed(archive, see, reporter);
  if (!codec) return feed;
  const checkpoint = (): void => reporter.checkpoint();
  const decoder = coding(codec.decoder(checkpoint), checkpoint);
  function* decoded(): Generator<Region> {
    for (let piece = feed.next(); piece.length > 0; piece = feed.next())
      yield* decoder.feed(addressOf(piece), piece.length);
    yield* decoder.finish();
  }
  const pieces = decoded();
  const next = (): Buffer => {
    const piece = blaming(stored.file.name, codec.name, () => pieces.next());
    return piece.done ? Buffer.alloc(0) : view(piece.value.at, piece.value.length);
  };
  const finish = (): void => {
    while (next().length > 0);
  };
  return { next, finish };
}

function listMembers(archive: Archive, reporter: Reporter): Member[] {
  const { format, codec, stored } = archive;
  // Progress would be drawn over the question that follows.
  const text = "reading it through once, to see what it holds";
  if (codec && stored.size > SLOW_TO_LIST) reporter.notice({ kind: "text", subject: stored.file.name, text });
  const feed = feedOf(archive, undefined, reporter);
  const reader = archiveReader(format, feed);
  const members: Member[] = [];
  for (let member = reader.nextMember(); member; member = reader.nextMember()) members.push(member);
  reader.close();
  feed.finish();
  return members;
}

/** Checks that the archive is whole and holds one image, unless that would read twice what can be read only once. */
export function checkArchive(archive: Archive, reporter: Reporter): void {
  const { format, stored } = archive;
  if (format === "7z" && stored.file.size === undefined)
    throw new UnsupportedStream(
      "its directory is at its end, so it cannot be read as a stream; save it to a file first",
    );
  if (format === "7z" && stored.size < sevenZipLength(stored.head)) throw new BadStream(CUT_SHORT);
  if (format === "7z" || stored.rereadable) imageAmong(listMembers(archive, reporter));
}

/** Its last byte comes only once all of the archive has proved sound, and to hold no other image. */
function memberFile({ format, stored }: Archive, size: number, pieces: Iterator<Region>): OpenFile {
  const { name } = stored.file;
  let piece: Region = { at: ZEROS, length: 0 };
  let position = 0;
  const read: Virtual["readAt"] = (at, length, offset) => {
    if (offset !== position) throw new Error(`${name} can be read only once, and in order`);
    if (position === size) return 0;
    if (piece.length === 0) piece = pieces.next().value;
    const got = Math.min(length, piece.length);
    if (piece.at === ZEROS) fillMemory(at, 0, got);
    else copyMemory(at, piece.at, got);
    piece = { at: advance(piece.at, got), length: piece.length - got };
    position += got;
    if (position === size && !pieces.next().done) throw new BadStream(CORRUPT);
    return got;
  };
  return virtualFile(name, BigInt(size), {
    parts: partsOf(stored.file),
    readAt: (at, length, offset) => blaming(name, format, () => read(at, length, offset)),
  });
}

/** Each piece is copied, to outlast the next. */
function heldWhole(pieces: Iterable<Region>, into: Address): Region {
  let length = 0;
  for (const piece of pieces) {
    inPieces(piece.at, piece.length, (at, bytes) => {
      copyMemory(into + length, at, bytes);
      length += bytes;
    });
  }
  return { at: into, length };
}

/** Opens the first file that is likely to be the image, or else the one small file that may be. */
export function openMember(
  archive: Archive,
  see: Emit | undefined,
  reporter: Reporter,
): { member: Member; file: OpenFile } {
  const feed = feedOf(archive, see, reporter);
  const reader = archiveReader(archive.format, feed);
  const members: Member[] = [];
  const nextMember = (): Member | undefined => {
    const member = reader.nextMember();
    if (member) members.push(member);
    return member;
  };
  const finish = (): Member => {
    reader.close();
    feed.finish();
    return imageAmong(members);
  };
  function* throughToTheEnd(image: Member): Generator<Region> {
    yield* reader.data(image);
    while (nextMember());
    finish();
  }

  const room = allocate(SMALL_MEMBER);
  let small: Region = { at: room, length: 0 };
  for (let member = nextMember(); member; member = nextMember()) {
    if (isLikelyImage(member)) return { member, file: memberFile(archive, member.size, throughToTheEnd(member)) };
    if (mayBeImage(member)) small = heldWhole(reader.data(member), room);
    // To jump over it would leave a gap in what `see` is shown.
    else if (see) for (const _ of reader.data(member));
  }
  const member = finish();
  return { member, file: memberFile(archive, member.size, [small].values()) };
}
