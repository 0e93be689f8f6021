/** The records of a zip archive, and the directory at its end. Field offsets are from PKWARE's APPNOTE. */
import { textOf } from "../../../ffi/bytes.ts";
import { KiB } from "../../base/units.ts";
import { BadStream, CORRUPT, CUT_SHORT, type Packed, type Unpacked, UnsupportedStream } from "./codec.ts";
import { imageAmong, type Member } from "./members.ts";

export const ZIP_RECORD = {
  local: 0x04034b50,
  descriptor: 0x08074b50,
  central: 0x02014b50,
  end64: 0x06064b50,
  end64Locator: 0x07064b50,
  end: 0x06054b50,
} as const;

export const SIZES_FOLLOW = 8;
export const DEFLATED = 8;
/** macOS writes sizes modulo this, where Zip64 is called for. */
export const ZIP_WRAP: number = 2 ** 32;

const ENCRYPTED = 1;
const STORED = 0;
const ZIP64_FIELD = 1;
const METHODS: Readonly<Record<number, string>> = {
  9: "Deflate64",
  12: "bzip2",
  14: "LZMA",
  93: "zstd",
  95: "xz",
  98: "PPMd",
};
/** The most that deflate can make of one byte. */
const BEST_RATIO = 1032;
/** The longest comment, and room for the directory of any archive that is published for one image. */
const TAIL: number = 256 * KiB;

export function zipMark(signature: number): Buffer {
  return Buffer.from(Uint32Array.of(signature).buffer);
}

export function requireZipMethod(flags: number, method: number): void {
  if (flags & ENCRYPTED) throw new BadStream("it is encrypted");
  if (method === STORED || method === DEFLATED) return;
  const name = METHODS[method] ?? `method ${method}`;
  throw new UnsupportedStream(`it uses ${name}, which dj does not read; unpack it first with '7z x'`);
}

/** Gives the sizes of a header, each from the Zip64 field if the header points there. */
export function zipSizes(
  size: number,
  packed: number,
  extra: Buffer,
): { size: number; packed: number; wide: boolean } {
  let at = 0;
  while (at + 4 <= extra.length && extra.readUInt16LE(at) !== ZIP64_FIELD) at += 4 + extra.readUInt16LE(at + 2);
  const end = at + 4 <= extra.length ? Math.min(extra.length, at + 4 + extra.readUInt16LE(at + 2)) : 0;
  at += 4;
  const widened = (narrow: number): number => {
    if (narrow !== ZIP_WRAP - 1 || at + 8 > end) return narrow;
    at += 8;
    return Number(extra.readBigUInt64LE(at - 8));
  };
  return { size: widened(size), packed: widened(packed), wide: end > 0 };
}

interface Entry extends Member {
  readonly stated: Unpacked;
}

function entryAt(record: Buffer, archiveSize: number): Entry {
  const flags = record.readUInt16LE(8);
  requireZipMethod(flags, record.readUInt16LE(10));
  const nameEnd = 46 + record.readUInt16LE(28);
  const name = textOf(record.subarray(46, nameEnd));
  const extra = record.subarray(nameEnd, nameEnd + record.readUInt16LE(30));
  const { size, packed, wide } = zipSizes(record.readUInt32LE(24), record.readUInt32LE(20), extra);
  // Deflate never doubles what it is given, so that shows a size to have wrapped.
  const wrapped = !wide && packed > 2 * size + KiB;
  const couldWrap = record.readUInt16LE(10) === DEFLATED && packed * BEST_RATIO >= size + ZIP_WRAP;
  const doubtful = wrapped || archiveSize >= ZIP_WRAP || (couldWrap && (flags & SIZES_FOLLOW) !== 0);
  const bytes = wrapped ? size + ZIP_WRAP : size;
  return { name, size: bytes, stated: { bytes, exact: wide || !doubtful, member: name } };
}

/** Checks from the directory that an archive is whole and holds one image. */
export function measureZip({ peek, size, reach }: Packed): Unpacked | undefined {
  if (reach === "head") return undefined;
  const tail = peek(Math.max(0, size - TAIL), TAIL);
  const end = tail.length < 22 ? -1 : tail.lastIndexOf(zipMark(ZIP_RECORD.end), tail.length - 22);
  if (end < 0) throw new BadStream(CUT_SHORT);
  const wide = end >= 76 && tail.readUInt32LE(end - 20) === ZIP_RECORD.end64Locator;
  const stop = wide ? end - 76 : end;
  // The directory is found by its length, since its offset may have wrapped.
  let at = stop - (wide ? Number(tail.readBigUInt64LE(stop + 40)) : tail.readUInt32LE(end + 12));
  if (at < 0) throw new BadStream(size > TAIL ? "it holds too many files; unpack the one you want first" : CORRUPT);
  const entries: Entry[] = [];
  while (at < stop) {
    if (at + 46 > stop || tail.readUInt32LE(at) !== ZIP_RECORD.central) throw new BadStream(CORRUPT);
    entries.push(entryAt(tail.subarray(at), size));
    at += 46 + tail.readUInt16LE(at + 28) + tail.readUInt16LE(at + 30) + tail.readUInt16LE(at + 32);
  }
  return imageAmong(entries).stated;
}
