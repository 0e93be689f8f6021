/** Unpacks the one file in a zip archive as the archive streams past. Field offsets are from PKWARE's APPNOTE. */
import { type Address, copyMemory, view } from "../../../ffi/memory.ts";
import type { Volume } from "../../endpoint/peek.ts";
import { BadStream, type Codec, type Coder, CUT_SHORT, type Step } from "./codec.ts";
import { deflateDecoder } from "./gzip.ts";

const LOCAL_HEADER = 0x04034b50;
const DESCRIPTOR = 0x08074b50;
const CENTRAL_HEADER = 0x02014b50;
const END_64 = 0x06064b50;
const END_64_LOCATOR = 0x07064b50;
const END = 0x06054b50;

const ENCRYPTED = 1;
const SIZES_FOLLOW = 8;
const STORED = 0;
const DEFLATED = 8;
const ZIP64_FIELD = 1;
const IN_ZIP64 = 0xffffffff;
/** No field that is read whole is longer than this. */
const LONGEST_FIELD = 0x30000;

const SEVERAL_FILES = "it holds more than one file; unpack the one you want first";

/** The data of one entry. `packed` is undefined when only the deflate stream itself marks the end. */
interface Body {
  readonly coder: Coder | undefined;
  readonly packed: number | undefined;
  readonly wanted: boolean;
  consumed: number;
  produced: number;
  crc: number;
}

/** Yields a number to be given that many bytes, or a body to have it decoded. */
type Parser<Result> = Generator<number | Body, Result, Buffer>;

/** Folders, and the attribute files that macOS adds, are not content. */
function isContent(name: string): boolean {
  return !name.endsWith("/") && !name.startsWith("__MACOSX/");
}

function zip64Field(extra: Buffer): Buffer | undefined {
  for (let at = 0; at + 4 <= extra.length; at += 4 + extra.readUInt16LE(at + 2)) {
    if (extra.readUInt16LE(at) === ZIP64_FIELD) return extra.subarray(at + 4, at + 4 + extra.readUInt16LE(at + 2));
  }
  return undefined;
}

function* entry(mayBeContent: boolean): Parser<boolean> {
  const header = yield 26;
  const [flags, method] = [header.readUInt16LE(2), header.readUInt16LE(4)];
  const wanted = isContent((yield header.readUInt16LE(22)).toString("latin1"));
  const wide = zip64Field(yield header.readUInt16LE(24));
  if (wanted && !mayBeContent) throw new BadStream(SEVERAL_FILES);
  if (flags & ENCRYPTED) throw new BadStream("it is encrypted");
  if (method !== STORED && method !== DEFLATED)
    throw new BadStream(`it uses method ${method}; dj reads stored and deflated`);
  const size = (narrow: number, wideAt: number): number =>
    narrow === IN_ZIP64 && wide && wide.length >= 16 ? Number(wide.readBigUInt64LE(wideAt)) : narrow;
  let crc = header.readUInt32LE(10);
  let length = size(header.readUInt32LE(18), 0);
  const packed = flags & SIZES_FOLLOW && method === DEFLATED ? undefined : size(header.readUInt32LE(14), 8);
  if (flags & SIZES_FOLLOW && packed === 0 && wanted)
    throw new BadStream("it is stored without its size; unpack it first");

  const coder = method === DEFLATED ? deflateDecoder() : undefined;
  const body: Body = { coder, packed, wanted, consumed: 0, produced: 0, crc: 0 };
  yield body;
  if (flags & SIZES_FOLLOW) {
    crc = (yield 4).readUInt32LE();
    if (crc === DESCRIPTOR) crc = (yield 4).readUInt32LE();
    const isWide = wide !== undefined || Math.max(body.consumed, body.produced) >= IN_ZIP64;
    length = isWide ? Number((yield 16).readBigUInt64LE(8)) : (yield 8).readUInt32LE(4);
  }
  if (body.crc !== crc || body.produced !== length) throw new BadStream("its file fails the archive's own check");
  return wanted;
}

function* archive(): Parser<void> {
  let found = false;
  for (;;) {
    const signature = (yield 4).readUInt32LE();
    if (signature === LOCAL_HEADER) {
      found = (yield* entry(!found)) || found;
    } else if (signature === CENTRAL_HEADER) {
      const header = yield 42;
      yield header.readUInt16LE(24) + header.readUInt16LE(26) + header.readUInt16LE(28);
    } else if (signature === END_64) {
      yield Number((yield 8).readBigUInt64LE());
    } else if (signature === END_64_LOCATOR) {
      yield 16;
    } else if (signature === END) {
      yield (yield 18).readUInt16LE(16);
      if (!found) throw new BadStream("it holds no file");
      return;
    } else {
      throw new BadStream("it is corrupt");
    }
  }
}

/** Decodes some of a body. Undefined once the body is over. */
function stepBody(body: Body, input: Address, length: number, out: Address, room: number): Step | undefined {
  const offered = Math.min(length, (body.packed ?? Number.POSITIVE_INFINITY) - body.consumed);
  const copied = Math.min(offered, room);
  if (!body.coder) copyMemory(out, input, copied);
  const { consumed, produced } = body.coder?.step(input, offered, out, room) ?? {
    consumed: copied,
    produced: copied,
  };
  if (consumed + produced === 0 && (offered > 0 || body.consumed === body.packed)) return undefined;
  body.consumed += consumed;
  body.produced += produced;
  if (produced > 0) body.crc = Bun.hash.crc32(view(out, produced), body.crc);
  return { consumed, produced };
}

function zipDecoder(): Coder {
  const parser = archive();
  let need = parser.next();
  let field = Buffer.alloc(0);
  return {
    step: (input, length, out, room) => {
      let consumed = 0;
      while (!need.done) {
        if (typeof need.value === "number") {
          if (need.value > LONGEST_FIELD) throw new BadStream("it is corrupt");
          const piece = Math.min(need.value - field.length, length - consumed);
          field = Buffer.concat([field, view(input + consumed, piece)]);
          consumed += piece;
          if (field.length < need.value) break;
        } else {
          const step = stepBody(need.value, input + consumed, length - consumed, out, room);
          consumed += step?.consumed ?? 0;
          if (step && need.value.wanted) return { consumed, produced: step.produced };
          if (step && step.consumed + step.produced === 0) break;
          if (step) continue;
        }
        need = parser.next(field);
        field = Buffer.alloc(0);
      }
      return { consumed, produced: 0 };
    },
    finish: () => {
      if (!need.done) throw new BadStream(CUT_SHORT);
      return 0;
    },
  };
}

/** How much of an archive's end `checkZipDirectory` needs: the longest comment, and room for a short directory. */
const ZIP_TAIL = 0x20000;

/** Checks from the directory at its end that an archive is whole and holds one file, before any of it is used. */
function checkZipDirectory({ peek, size }: Volume): void {
  const tail = peek(Math.max(0, size - ZIP_TAIL), ZIP_TAIL);
  const mark = (signature: number): Buffer => Buffer.from(Uint32Array.of(signature).buffer);
  const end = tail.lastIndexOf(mark(END));
  if (end < 0 || end + 22 > tail.length) throw new BadStream(CUT_SHORT);
  const wide = end >= 76 && tail.readUInt32LE(end - 20) === END_64_LOCATOR;
  const stop = wide ? end - 76 : end;
  const start = stop - (wide ? Number(tail.readBigUInt64LE(stop + 40)) : tail.readUInt32LE(end + 12));
  let files = start < 0 ? 2 : 0;
  for (let at = start; at >= 0 && at + 46 <= stop && tail.readUInt32LE(at) === CENTRAL_HEADER; ) {
    const nameEnd = at + 46 + tail.readUInt16LE(at + 28);
    if (isContent(tail.toString("latin1", at + 46, nameEnd))) files++;
    at = nameEnd + tail.readUInt16LE(at + 30) + tail.readUInt16LE(at + 32);
  }
  if (files > 1) throw new BadStream(SEVERAL_FILES);
}

export const ZIP: Codec = {
  name: "zip",
  suffix: "zip",
  magic: /^504b(0304|0506)/,
  decoder: zipDecoder,
  checkFile: checkZipDirectory,
};
