/** What can be learned about an image file before a disk is touched. */
import { ENOENT } from "../../../ffi/constants.ts";
import { stat } from "../../../ffi/files.ts";
import { addressOf } from "../../../ffi/memory.ts";
import { baseName } from "../../base/paths.ts";
import { readText } from "../../base/text.ts";
import { type OpenFile, readOffsetOf } from "../../endpoint/file.ts";
import { LONGEST_PEEK, peeker, volumeOf } from "../../endpoint/peek.ts";
import { CHECKSUM_FILE_LIMIT, findSha256 } from "../../image/checksums.ts";
import { IMAGE_HEAD } from "../../image/kinds.ts";
import type { Digest, StagePlan } from "../../plan.ts";
import { chain } from "../../stage/chain.ts";
import { blaming, type Codec } from "../../stage/codec/codec.ts";
import { codecOf } from "../../stage/codec/index.ts";
import { passThrough } from "../../stage/convert.ts";
import { checkDigest, Digester } from "../../stage/digest.ts";
import type { Reporter } from "../../tally.ts";

export interface Expectation {
  readonly digest: Digest;
  /** Where it came from. */
  readonly origin: string;
}

class SeenEnough extends Error {}

/** Hands `use` the image in pieces of `size`, from where its descriptor stands. */
function scan(image: OpenFile, size: number, reporter: Reporter, use: (piece: Buffer) => void): void {
  const peek = peeker(image, reporter);
  let offset = Number(readOffsetOf(image));
  for (let piece = peek(offset, size); piece.length > 0; piece = peek(offset, size)) {
    reporter.checkpoint();
    offset += piece.length;
    use(piece);
  }
}

/** Gives the image's codec, having decoded just enough of it to see that it is an image. */
export function inspectImage(
  image: OpenFile,
  vetting: readonly StagePlan[],
  reporter: Reporter,
): Codec | undefined {
  const volume = volumeOf(image, reporter);
  const codec = codecOf(volume.peek(Number(readOffsetOf(image)), IMAGE_HEAD));
  if (codec && image.kind === "file") blaming(image.name, codec.name, () => codec.checkFile?.(volume));
  const stop = passThrough(() => {
    throw new SeenEnough();
  });
  const stages = chain(vetting, stop, { name: image.name, reporter });
  try {
    scan(image, IMAGE_HEAD, reporter, (piece) => stages.push(addressOf(piece), piece.length));
    stages.drain();
  } catch (thrown) {
    if (!(thrown instanceof SeenEnough)) throw thrown;
  }
  return codec;
}

/** The first checksum file beside the image that lists it. */
export function findExpectation(path: string, reporter: Reporter): Expectation | undefined {
  const name = baseName(path);
  const own = `${path}.sha256`;
  for (const origin of [own, `${path.slice(0, -name.length)}SHA256SUMS`]) {
    if (stat(origin) === -ENOENT) continue;
    const digest = findSha256(
      readText(origin, "a checksum file", CHECKSUM_FILE_LIMIT),
      origin,
      name,
      origin === own,
    );
    if (digest) return { digest, origin };
    reporter.notice({ kind: "text", subject: origin, text: `has no line for ${name}` });
  }
  return undefined;
}

export function checkImage(image: OpenFile, { digest, origin }: Expectation, reporter: Reporter): void {
  reporter.enter("check", Number((image.size ?? 0n) - readOffsetOf(image)));
  const digester = new Digester([digest.algorithm], reporter);
  scan(image, LONGEST_PEEK, reporter, (piece) => {
    digester.update(addressOf(piece), piece.length);
    reporter.tally.done += piece.length;
    reporter.publish();
  });
  checkDigest(image.name, digest, digester.finish(), ` against ${origin}`);
}
