/** Decoding bzip2, through the system's libbz2. */
import { BZ_MEM_ERROR, BZ_OK, BZ_STREAM, BZ_STREAM_END, BZIP2_LIBRARY, bzip2 } from "../../../ffi/bzip2.ts";
import { ENOMEM } from "../../../ffi/constants.ts";
import { type Address, struct } from "../../../ffi/memory.ts";
import { isZero } from "../../base/memory.ts";
import { callFailure } from "../../failure.ts";
import { BadStream, CORRUPT, type Codec, type Coder, CUT_SHORT, missingLibrary, type Step } from "./codec.ts";

function check(result: number): void {
  if (result === BZ_MEM_ERROR) throw callFailure("allocateInput", "bzip2", -ENOMEM);
  if (result !== BZ_OK && result !== BZ_STREAM_END) throw new BadStream(CORRUPT);
}

/** libbz2 decodes one member, so it is started afresh for each. */
function bzip2Decoder(): Coder {
  const library = bzip2();
  if (!library) throw missingLibrary(BZIP2_LIBRARY, "bzip2");
  const stream = struct(BZ_STREAM.bytes);
  let inMember = false;

  const step = (input: Address, length: number, out: Address, room: number): Step => {
    if (!inMember && (length === 0 || isZero(input, 1))) return { consumed: 0, produced: 0 };
    if (!inMember) check(library.BZ2_bzDecompressInit(stream.bytes, 0, 0));
    stream.setBigUint64(BZ_STREAM.nextIn, BigInt(input), true);
    stream.setUint32(BZ_STREAM.availIn, length, true);
    stream.setBigUint64(BZ_STREAM.nextOut, BigInt(out), true);
    stream.setUint32(BZ_STREAM.availOut, room, true);
    const result = library.BZ2_bzDecompress(stream.bytes);
    check(result);
    const consumed = length - stream.getUint32(BZ_STREAM.availIn, true);
    const produced = room - stream.getUint32(BZ_STREAM.availOut, true);
    inMember = result !== BZ_STREAM_END;
    if (!inMember) library.BZ2_bzDecompressEnd(stream.bytes);
    return consumed + produced === 0 && !inMember ? step(input, length, out, room) : { consumed, produced };
  };

  return {
    step,
    finish: (out, room) => {
      const { produced } = step(0, 0, out, room);
      if (inMember && produced === 0) throw new BadStream(CUT_SHORT);
      return produced;
    },
  };
}

export const BZIP2: Codec = { name: "bzip2", suffix: "bz2", magic: /^425a683[1-9]/, decoder: bzip2Decoder };
