/**
 * gzip, deflate and zstd, from the libraries inside Bun. Their streams need the event loop, which a copy never
 * returns to, so this file calls the synchronous handle under each stream. That is one reason why Bun is pinned.
 */

import type * as Zlib from "node:zlib";
import { ENOMEM } from "../../ffi/constants.ts";
import { type Address, addressOf, view } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";
import { cores } from "../thread/spawn.ts";
import { BadStream, type Codec, CUT_SHORT, type Step, TRAILING_DATA } from "./codec.ts";

interface Internals {
  readonly _handle: {
    onerror: (message: string, errno: number, code: string) => void;
    writeSync(
      flush: number,
      input: Buffer,
      from: number,
      length: number,
      out: Buffer,
      at: number,
      room: number,
    ): void;
  };
  /** Room left in the output, then bytes left in the input. */
  readonly _writeState: Uint32Array;
}

/** Each zstd worker holds some 30 MiB. */
const MOST_ZSTD_WORKERS = 2;
const LARGEST_ZSTD_WINDOW_LOG = 31;

/** Loaded on first use: it would double the start-up time. */
function zlib(): typeof Zlib {
  return require("node:zlib");
}

function errorOf(message: string, code: string): Error {
  if (code === "Z_MEM_ERROR") return callFailure("allocateInput", "gzip", -ENOMEM);
  if (code === "ZSTD_error_memory_allocation") return callFailure("allocateInput", "zstd", -ENOMEM);
  return new BadStream(message === "unexpected end of file" ? CUT_SHORT : message);
}

function codecOver(stream: object, finishFlush: number, persistent: boolean): Codec {
  const internals = stream as Internals;
  let error: Error | undefined;
  let finished = false;
  internals._handle.onerror = (message, _errno, code) => {
    error = errorOf(message, code);
  };
  const call = (flush: number, input: Address, length: number, out: Address, room: number): Step => {
    internals._handle.writeSync(flush, view(input, length), 0, length, view(out, room), 0, room);
    if (error) throw error;
    const [roomLeft = 0, inputLeft = 0] = internals._writeState;
    return { consumed: length - inputLeft, produced: room - roomLeft };
  };
  return {
    step: (input: Address, length: number, out: Address, room: number): Step => {
      for (;;) {
        const step = call(0, input, length, out, room);
        // A threaded compressor may return with nothing done, which must not pass for the end of a stream.
        if (!persistent || length === 0 || step.consumed + step.produced > 0) return step;
      }
    },
    finish: (out: Address, room: number): number => {
      const produced = finished ? 0 : call(finishFlush, 0, 0, out, room).produced;
      finished = produced < room;
      return produced;
    },
  };
}

export function gzipEncoder(): Codec {
  return codecOver(zlib().createGzip(), zlib().constants.Z_FINISH, true);
}

export function gzipDecoder(): Codec {
  return codecOver(zlib().createGunzip(), zlib().constants.Z_FINISH, false);
}

export function deflateDecoder(): Codec {
  return codecOver(zlib().createInflateRaw(), zlib().constants.Z_FINISH, false);
}

export function zstdEncoder(): Codec {
  const { constants, createZstdCompress } = zlib();
  const params = {
    [constants.ZSTD_c_checksumFlag]: 1,
    [constants.ZSTD_c_nbWorkers]: Math.min(cores(), MOST_ZSTD_WORKERS),
  };
  return codecOver(createZstdCompress({ params }), constants.ZSTD_e_end, true);
}

export function zstdDecoder(): Codec {
  const { constants, createZstdDecompress } = zlib();
  const params = { [constants.ZSTD_d_windowLogMax]: LARGEST_ZSTD_WINDOW_LOG };
  const codec = codecOver(createZstdDecompress({ params }), constants.ZSTD_e_end, false);
  return {
    // Not even zeros may follow, as for zstd itself: they would hide a cut in the next frame's magic number.
    step: (input: Address, length: number, out: Address, room: number): Step => {
      const step = codec.step(input, length, out, room);
      if (length > 0 && step.consumed + step.produced === 0) throw new BadStream(TRAILING_DATA);
      return step;
    },
    // Bun overlooks a stream that is cut within the magic number of a later frame. One more frame shows it up:
    // it decodes only if the stream stood between frames.
    finish: (out: Address, room: number): number => {
      const produced = codec.finish(out, room);
      if (produced > 0) return produced;
      const frame = Bun.zstdCompressSync("x");
      const step = codec.step(addressOf(frame), frame.length, out, room);
      if (step.consumed !== frame.length || step.produced !== 1) throw new BadStream(CUT_SHORT);
      return 0;
    },
  };
}
