/** Unpacks a zip archive as it streams past. Field offsets are from PKWARE's APPNOTE. */
import { textOf } from "../../../ffi/bytes.ts";
import { type Address, addressOf, view } from "../../../ffi/memory.ts";
import { allocate } from "../../base/memory.ts";
import { KiB } from "../../base/units.ts";
import type { Stage } from "../stage.ts";
import { BadStream, CORRUPT, type Codec, type Consumed, CUT_SHORT, TRAILING_DATA } from "./codec.ts";
import { deflateDecoder } from "./gzip.ts";
import type { Members } from "./members.ts";
import {
  DEFLATED,
  measureZip,
  requireZipMethod,
  SIZES_FOLLOW,
  ZIP_RECORD,
  ZIP_WRAP,
  zipMark,
  zipSizes,
} from "./zip-directory.ts";

/** No field that is read whole is longer than this. */
const LONGEST_FIELD = 0x30000;
/** With its signature, and sizes of 8 bytes. The directory follows, so there are always this many to look at. */
const LONGEST_DESCRIPTOR = 24;
const OUTPUT: number = 512 * KiB;

interface Reader {
  /** The input that has come and is not yet used. */
  rest: Buffer;
  readonly out: Address;
  readonly members: Members;
  readonly report: Consumed;
}

/** What has been seen of one file's data. */
interface Body {
  packed: number;
  size: number;
  crc: number;
}

/** Yields to wait for more input. */
type Parser<Result> = Generator<void, Result>;

function* lookAhead(reader: Reader, length: number): Parser<Buffer> {
  if (length > LONGEST_FIELD) throw new BadStream(CORRUPT);
  while (reader.rest.length < length) yield;
  return reader.rest;
}

function discard(reader: Reader, length: number): void {
  reader.rest = reader.rest.subarray(length);
  reader.report(length);
}

function* take(reader: Reader, length: number): Parser<Buffer> {
  const field = Buffer.from((yield* lookAhead(reader, length)).subarray(0, length));
  discard(reader, length);
  return field;
}

/** Passes `data` on as what the next `packed` bytes of input stand for. */
function deliver(reader: Reader, body: Body, data: Buffer, packed: number): void {
  body.packed += packed;
  body.size += data.length;
  if (data.length > 0) {
    body.crc = Bun.hash.crc32(data, body.crc);
    reader.members.push(addressOf(data), data.length);
  }
  discard(reader, packed);
}

/** The deflate stream marks its own end, which a size that has wrapped would not. */
function* inflate(reader: Reader, body: Body): Parser<void> {
  const coder = deflateDecoder();
  for (;;) {
    const input = yield* lookAhead(reader, 1);
    const { consumed, produced } = coder.step(addressOf(input), input.length, reader.out, OUTPUT);
    if (consumed + produced === 0) return;
    deliver(reader, body, view(reader.out, produced), consumed);
  }
}

function* copyStored(reader: Reader, body: Body, size: number): Parser<void> {
  while (body.size < size) {
    const data = (yield* lookAhead(reader, 1)).subarray(0, size - body.size);
    deliver(reader, body, data, data.length);
  }
}

/** The length of the descriptor at the start of `bytes` if it describes `body`, else 0. Its signature is optional. */
function descriptorLength(bytes: Buffer, { packed, size, crc }: Body): number {
  const at = bytes.readUInt32LE() === ZIP_RECORD.descriptor ? 8 : 4;
  if (bytes.readUInt32LE(at - 4) !== crc) return 0;
  if (Number(bytes.readBigUInt64LE(at)) === packed && Number(bytes.readBigUInt64LE(at + 8)) === size)
    return at + 16;
  return bytes.readUInt32LE(at) === packed % ZIP_WRAP && bytes.readUInt32LE(at + 4) === size % ZIP_WRAP
    ? at + 8
    : 0;
}

/** Data that is stored without a size ends at the first descriptor that has its size and CRC. */
function* copyToDescriptor(reader: Reader, body: Body): Parser<void> {
  const mark = zipMark(ZIP_RECORD.descriptor);
  for (;;) {
    const input = yield* lookAhead(reader, LONGEST_DESCRIPTOR);
    if (input.readUInt32LE() === ZIP_RECORD.descriptor && descriptorLength(input, body) > 0) return;
    const next = input.indexOf(mark, 1);
    const length = next < 0 ? input.length - mark.length + 1 : next;
    deliver(reader, body, input.subarray(0, length), length);
  }
}

function* entry(reader: Reader): Parser<void> {
  const header = yield* take(reader, 26);
  const [flags, method] = [header.readUInt16LE(2), header.readUInt16LE(4)];
  reader.members.begin(textOf(yield* take(reader, header.readUInt16LE(22))));
  const extra = yield* take(reader, header.readUInt16LE(24));
  requireZipMethod(flags, method);
  const { size, packed, wide } = zipSizes(header.readUInt32LE(18), header.readUInt32LE(14), extra);

  const body: Body = { packed: 0, size: 0, crc: 0 };
  if (method === DEFLATED) yield* inflate(reader, body);
  else if (flags & SIZES_FOLLOW && (packed === 0 || packed === ZIP_WRAP - 1)) yield* copyToDescriptor(reader, body);
  else yield* copyStored(reader, body, packed);

  if (flags & SIZES_FOLLOW) {
    const length = descriptorLength(yield* lookAhead(reader, LONGEST_DESCRIPTOR), body);
    discard(reader, length);
    if (length > 0) return;
  } else if (body.crc === header.readUInt32LE(10) && size === (wide ? body.size : body.size % ZIP_WRAP)) {
    return;
  }
  throw new BadStream("its file fails the archive's own check");
}

function* archive(reader: Reader): Parser<void> {
  for (;;) {
    const signature = (yield* take(reader, 4)).readUInt32LE();
    if (signature === ZIP_RECORD.local) {
      yield* entry(reader);
    } else if (signature === ZIP_RECORD.central) {
      const header = yield* take(reader, 42);
      yield* take(reader, header.readUInt16LE(24) + header.readUInt16LE(26) + header.readUInt16LE(28));
    } else if (signature === ZIP_RECORD.end64) {
      yield* take(reader, Number((yield* take(reader, 8)).readBigUInt64LE()));
    } else if (signature === ZIP_RECORD.end64Locator) {
      yield* take(reader, 16);
    } else if (signature === ZIP_RECORD.end) {
      yield* take(reader, (yield* take(reader, 18)).readUInt16LE(16));
      return;
    } else {
      throw new BadStream(CORRUPT);
    }
  }
}

function zipReader(members: Members, report: Consumed): Stage {
  const reader: Reader = { rest: Buffer.alloc(0), out: allocate(OUTPUT), members, report };
  const parser = archive(reader);
  let ended = false;
  return {
    push: (at, length) => {
      const input = view(at, length);
      reader.rest = reader.rest.length > 0 ? Buffer.concat([reader.rest, input]) : input;
      ended = parser.next().done === true;
      if (ended && reader.rest.some((byte) => byte !== 0)) throw new BadStream(TRAILING_DATA);
      reader.rest = ended ? Buffer.alloc(0) : Buffer.from(reader.rest);
    },
    drain: () => {
      if (!ended) throw new BadStream(CUT_SHORT);
      members.drain();
    },
  };
}

export const ZIP: Codec = {
  name: "zip",
  suffix: "zip",
  magic: /^504b(0304|0506)/,
  reader: zipReader,
  measure: measureZip,
};
