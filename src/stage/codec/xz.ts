/** xz, through the system's liblzma. */
import { ENOMEM } from "../../../ffi/constants.ts";
import * as X from "../../../ffi/lzma.ts";
import { type Address, type Struct, struct } from "../../../ffi/memory.ts";
import { cores } from "../../base/threads.ts";
import { MiB } from "../../base/units.ts";
import { callFailure } from "../../failure.ts";
import { BadStream, type Codec, type Coder, CUT_SHORT, missingLibrary, type Step } from "./codec.ts";

const NO_LIMIT: bigint = 2n ** 64n - 1n;
/** Decoding takes more threads only while they fit in this. */
const THREADING_MEMORY: bigint = BigInt(72 * MiB);
/** The strongest preset at which two threads stay near 100 MiB. */
const PRESET = 2;
const MOST_ENCODER_THREADS = 2;
/** The threaded coders return after this long, so that signals are answered. */
const TIMEOUT_MS = 50;

function lzmaLibrary(): NonNullable<ReturnType<typeof X.lzma>> {
  const library = X.lzma();
  if (!library) throw missingLibrary(X.LZMA_LIBRARY, "xz");
  return library;
}

function check(result: number): void {
  if (result === X.LZMA_OK || result === X.LZMA_STREAM_END) return;
  if (result === X.LZMA_MEM_ERROR) throw callFailure("allocateInput", "xz", -ENOMEM);
  if (result === X.LZMA_BUF_ERROR) throw new BadStream(CUT_SHORT);
  throw new BadStream(result === X.LZMA_OPTIONS_ERROR ? "this liblzma lacks one of its filters" : "it is corrupt");
}

function coderOver(stream: Struct, checkpoint: () => void): Coder {
  let finished = false;
  // One call may do nothing. liblzma itself reports a stream that can get no further.
  const call = (action: number, input: Address, length: number, out: Address, room: number): Step => {
    stream.setBigUint64(X.LZMA_STREAM.nextIn, BigInt(input), true);
    stream.setBigUint64(X.LZMA_STREAM.availIn, BigInt(length), true);
    stream.setBigUint64(X.LZMA_STREAM.nextOut, BigInt(out), true);
    stream.setBigUint64(X.LZMA_STREAM.availOut, BigInt(room), true);
    for (;;) {
      const result = lzmaLibrary().lzma_code(stream.bytes, action);
      check(result);
      finished = result === X.LZMA_STREAM_END;
      const consumed = length - stream.getUint32(X.LZMA_STREAM.availIn, true);
      const produced = room - stream.getUint32(X.LZMA_STREAM.availOut, true);
      if (finished || consumed + produced > 0 || (action === X.LZMA_RUN && length === 0))
        return { consumed, produced };
      checkpoint();
    }
  };
  return {
    step: (input, length, out, room) => call(X.LZMA_RUN, input, length, out, room),
    finish: (out, room) => (finished ? 0 : call(X.LZMA_FINISH, 0, 0, out, room).produced),
  };
}

function threadOptions(threads: number): Struct {
  const options = struct(X.LZMA_MT.bytes);
  options.setUint32(X.LZMA_MT.threads, threads, true);
  options.setUint32(X.LZMA_MT.timeout, TIMEOUT_MS, true);
  return options;
}

function xzDecoder(checkpoint: () => void): Coder {
  const stream = struct(X.LZMA_STREAM.bytes);
  const options = threadOptions(cores());
  options.setUint32(X.LZMA_MT.flags, X.LZMA_CONCATENATED, true);
  options.setBigUint64(X.LZMA_MT.memlimitThreading, THREADING_MEMORY, true);
  options.setBigUint64(X.LZMA_MT.memlimitStop, NO_LIMIT, true);
  check(
    X.lzmaThreadedDecoder()?.lzma_stream_decoder_mt(stream.bytes, options.bytes) ??
      lzmaLibrary().lzma_stream_decoder(stream.bytes, NO_LIMIT, X.LZMA_CONCATENATED),
  );
  return coderOver(stream, checkpoint);
}

function xzEncoder(checkpoint: () => void): Coder {
  const stream = struct(X.LZMA_STREAM.bytes);
  const options = threadOptions(Math.min(cores(), MOST_ENCODER_THREADS));
  options.setUint32(X.LZMA_MT.preset, PRESET, true);
  options.setUint32(X.LZMA_MT.check, X.LZMA_CHECK_CRC64, true);
  const start = (): Coder => {
    check(lzmaLibrary().lzma_stream_encoder_mt(stream.bytes, options.bytes));
    return coderOver(stream, checkpoint);
  };
  let member = start();
  return {
    step: (input, length, out, room) => member.step(input, length, out, room),
    finish: (out, room) => member.finish(out, room),
    restart: () => {
      member = start();
    },
  };
}

export const XZ: Codec = {
  name: "xz",
  suffix: "xz",
  magic: /^fd377a585a00/,
  decoder: xzDecoder,
  encoder: xzEncoder,
  requireLibrary: lzmaLibrary,
};
