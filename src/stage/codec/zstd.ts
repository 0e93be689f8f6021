/** zstd, from the library inside Bun. */
import { addressOf } from "../../../ffi/memory.ts";
import { MiB } from "../../base/units.ts";
import { codecThreads } from "./budget.ts";
import { coderOver, zlib } from "./built-in.ts";
import { BadStream, type Codec, type Coder, CUT_SHORT, TRAILING_DATA } from "./codec.ts";
import { type Field, type Frame, measureFrames } from "./frames.ts";

const MEMORY_A_WORKER: number = 40 * MiB;
const LARGEST_ZSTD_WINDOW_LOG = 31;

function zstdEncoder(): Coder {
  const { constants, createZstdCompress } = zlib();
  const params = {
    [constants.ZSTD_c_checksumFlag]: 1,
    [constants.ZSTD_c_nbWorkers]: codecThreads(MEMORY_A_WORKER),
  };
  return coderOver(createZstdCompress({ params }), constants.ZSTD_e_end, true);
}

function zstdDecoder(): Coder {
  const { constants, createZstdDecompress } = zlib();
  const params = { [constants.ZSTD_d_windowLogMax]: LARGEST_ZSTD_WINDOW_LOG };
  const coder = coderOver(createZstdDecompress({ params }), constants.ZSTD_e_end, false);
  return {
    // Not even zeros may follow, as for zstd itself: they would hide a cut in the next frame's magic number.
    step: (input, length, out, room) => {
      const step = coder.step(input, length, out, room);
      if (length > 0 && step.consumed + step.produced === 0) throw new BadStream(TRAILING_DATA);
      return step;
    },
    // Bun overlooks a stream that is cut within the magic number of a later frame. One more frame shows it up:
    // it decodes only if the stream stood between frames.
    finish: (out, room) => {
      const produced = coder.finish(out, room);
      if (produced > 0) return produced;
      const frame = Bun.zstdCompressSync("x");
      const step = coder.step(addressOf(frame), frame.length, out, room);
      if (step.consumed !== frame.length || step.produced !== 1) throw new BadStream(CUT_SHORT);
      return 0;
    },
  };
}

const FRAME_MAGIC = 0xfd2fb528;
const RLE_BLOCK = 1;
const HAS_CHECKSUM = 4;

/** RFC 8878, section 3.1.1. */
function zstdFrame(field: Field, start: number): Frame {
  const descriptor = field(start + 4, 1);
  const singleSegment = (descriptor >> 5) & 1;
  const sizeBytes = descriptor >> 6 === 0 ? singleSegment : 1 << (descriptor >> 6);
  const sizeAt = start + 6 - singleSegment + ((1 << (descriptor & 3)) >> 1);
  return {
    content: sizeBytes === 0 ? undefined : field(sizeAt, sizeBytes) + (sizeBytes === 2 ? 256 : 0),
    findEnd: () => {
      for (let at = sizeAt + sizeBytes; ; ) {
        const block = field(at, 3);
        at += 3 + (((block >> 1) & 3) === RLE_BLOCK ? 1 : block >> 3);
        if (block & 1) return at + (descriptor & HAS_CHECKSUM ? 4 : 0);
      }
    },
  };
}

export const ZSTD: Codec = {
  name: "zstd",
  suffix: "zst",
  // A stream may open with a skippable frame, as those of pzstd do.
  magic: /^(28b52ffd|5.2a4d18)/,
  decoder: zstdDecoder,
  encoder: zstdEncoder,
  measure: (packed) => measureFrames(packed, FRAME_MAGIC, zstdFrame),
  isUnchecked: (head) =>
    head.length > 4 && head.readUInt32LE() === FRAME_MAGIC && !(head.readUInt8(4) & HAS_CHECKSUM),
};
