/** Writes only chosen ranges of a stream, and checks their digests. */
import { type Address, view } from "../../ffi/memory.ts";
import { advance, type Emit, inPieces, ZEROS } from "../base/memory.ts";
import { dataFailure } from "../failure.ts";
import type { Range, Selection } from "../plan.ts";
import { checkDigest, newHasher } from "./digest.ts";
import type { Stage } from "./stage.ts";

export function selector(
  { size, ranges }: Selection,
  name: string,
  emit: Emit,
  skip: (length: number) => void,
): Stage {
  let position = 0;
  let outputAt = 0;
  let index = 0;
  let hasher: Bun.CryptoHasher | undefined;

  const unwanted = (): number => Math.max(0, (ranges[index]?.start ?? size) - position);

  const take = ({ start, length, digest }: Range, at: Address, count: number): void => {
    if (position > outputAt) skip(position - outputAt);
    if (position === start) hasher = digest && newHasher(digest.algorithm);
    if (hasher) inPieces(at, count, (piece, bytes) => void hasher?.update(view(piece, bytes)));
    outputAt = position + count;
    if (outputAt === start + length) {
      const where = ` in bytes ${start}-${outputAt - 1}, against the block map`;
      if (digest && hasher) checkDigest(name, digest, [{ ...digest, hex: hasher.digest("hex") }], where);
      index++;
    }
    if (at === ZEROS) inPieces(at, count, emit);
    else emit(at, count);
  };

  return {
    unwanted,
    push: (at, length) => {
      if (position + length > size) throw dataFailure(name, `is longer than the ${size} bytes in the block map`);
      for (let done = 0; done < length; ) {
        const range = unwanted() === 0 ? ranges[index] : undefined;
        const count = Math.min(length - done, range ? range.start + range.length - position : unwanted());
        if (range) take(range, advance(at, done), count);
        position += count;
        done += count;
      }
    },
    drain: () => {
      if (position < size) throw dataFailure(name, `has ${position} bytes, not the ${size} in the block map`);
    },
  };
}
