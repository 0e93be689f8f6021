/** gzip, and the bare deflate streams inside a zip. */
import { type Address, copyMemory, view } from "../../../ffi/memory.ts";
import { MiB } from "../../base/units.ts";
import { coderOver, zlib } from "./built-in.ts";
import type { Codec, Coder } from "./codec.ts";
import { type BlockConverter, BlockPool } from "./pool.ts";

const BLOCK: number = MiB;
/** Deflate, no flags, no time, made on Unix: RFC 1952, section 2.3. */
const HEADER = "1f8b0800000000000003";
/** A last deflate block that holds nothing. */
const LAST_BLOCK = "0300";

export function deflateDecoder(): Coder {
  return coderOver(zlib().createInflateRaw(), zlib().constants.Z_FINISH, false);
}

/** A block that ends in a sync flush ends on a byte, so the next can simply follow it. */
const packBlock: BlockConverter = (input, length, out, room) => {
  const options = { finishFlush: zlib().constants.Z_SYNC_FLUSH, chunkSize: room };
  return zlib().deflateRawSync(view(input, length), options).copy(view(out, room));
};

/** One member, whose blocks are packed apart, a block to a core. */
function gzipEncoder(checkpoint: () => void): Coder {
  const pool = new BlockPool("gzip", packBlock, BLOCK, BLOCK + BLOCK / 8, checkpoint);
  let waiting: Buffer = Buffer.from(HEADER, "hex");
  let isInSlot = false;
  let [filled, crc, size, ended] = [0, 0, 0, false];

  const give = (out: Address, room: number): number => {
    if (waiting.length === 0) {
      const { at, length } = pool.oldest();
      [waiting, isInSlot] = [view(at, length), true];
    }
    const count = waiting.copy(view(out, room));
    waiting = waiting.subarray(count);
    if (waiting.length === 0 && isInSlot) pool.release();
    isInSlot &&= waiting.length > 0;
    return count;
  };
  const submit = (): void => {
    if (filled > 0) pool.submit(filled);
    filled = 0;
  };

  return {
    step: (input, length, out, room) => {
      const into = pool.nextInput();
      if (into === undefined || waiting.length > 0 || pool.isOldestReady())
        return { consumed: 0, produced: give(out, room) };
      const consumed = Math.min(length, BLOCK - filled);
      copyMemory(into + filled, input, consumed);
      if (consumed > 0) crc = Bun.hash.crc32(view(input, consumed), crc);
      size = (size + consumed) >>> 0;
      filled += consumed;
      if (filled === BLOCK) submit();
      return { consumed, produced: 0 };
    },
    finish: (out, room) => {
      submit();
      if (waiting.length === 0 && pool.pending() === 0) {
        if (ended) return 0;
        ended = true;
        waiting = Buffer.concat([Buffer.from(LAST_BLOCK, "hex"), Buffer.from(Uint32Array.of(crc, size).buffer)]);
      }
      return give(out, room);
    },
    restart: () => {
      [waiting, crc, size, ended] = [Buffer.from(HEADER, "hex"), 0, 0, false];
    },
  };
}

export const GZIP: Codec = {
  name: "gzip",
  suffix: "gz",
  magic: /^1f8b08/,
  decoder: () => coderOver(zlib().createGunzip(), zlib().constants.Z_FINISH, false),
  encoder: gzipEncoder,
  convertBlock: packBlock,
};
