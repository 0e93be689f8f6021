/** What can be learned about an image file before a disk is touched. */
import { ENOENT } from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { addressOf } from "../../ffi/memory.ts";
import { LONGEST_PEEK, peeker } from "../endpoint/peek.ts";
import { offsetOf, type Port } from "../endpoint/port.ts";
import { CHECKSUM_FILE_LIMIT, findSha256 } from "../format/checksums.ts";
import { readText } from "../format/text.ts";
import { baseName } from "../paths.ts";
import type { Digest, StagePlan } from "../plan.ts";
import { chain } from "../stage/chain.ts";
import { blaming } from "../stage/codec.ts";
import { type Format, formatOf } from "../stage/compression.ts";
import { passThrough } from "../stage/convert.ts";
import { checkDigest, Digester } from "../stage/digest.ts";
import { IMAGE_HEAD } from "../stage/image.ts";
import { checkZipDirectory, ZIP_TAIL } from "../stage/zip.ts";
import type { Watch } from "../tally.ts";

export interface Expectation {
  readonly digest: Digest;
  /** Where it came from. */
  readonly origin: string;
}

class SeenEnough extends Error {}

/** Hands `use` the image in pieces of `size`, from where its descriptor stands. */
function scan(image: Port, size: number, watch: Watch, use: (piece: Buffer) => void): void {
  const peek = peeker(image, watch);
  let offset = Number(offsetOf(image.fd));
  for (let piece = peek(offset, size); piece.length > 0; piece = peek(offset, size)) {
    watch.checkpoint();
    offset += piece.length;
    use(piece);
  }
}

/** Gives the image's format, having decoded just enough of it to see that it is an image. */
export function inspectImage(image: Port, vetting: readonly StagePlan[], watch: Watch): Format | undefined {
  const peek = peeker(image, watch);
  const format = formatOf(peek(Number(offsetOf(image.fd)), IMAGE_HEAD));
  const tail = Math.max(0, Number(image.size) - ZIP_TAIL);
  if (format === "zip" && image.kind === "file")
    blaming(image.name, format, (): void => checkZipDirectory(peek(tail, ZIP_TAIL)));
  const stop = passThrough((): never => {
    throw new SeenEnough();
  });
  const stages = chain(vetting, stop, { name: image.name, watch });
  try {
    scan(image, IMAGE_HEAD, watch, (piece: Buffer): void => stages.push(addressOf(piece), piece.length));
    stages.drain();
  } catch (thrown) {
    if (!(thrown instanceof SeenEnough)) throw thrown;
  }
  return format;
}

/** The first checksum file beside the image that lists it. */
export function findExpectation(path: string, watch: Watch): Expectation | undefined {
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
    watch.notice({ kind: "text", subject: origin, text: `has no line for ${name}` });
  }
  return undefined;
}

export function checkImage(image: Port, { digest, origin }: Expectation, watch: Watch): void {
  watch.enter("check", Number((image.size ?? 0n) - offsetOf(image.fd)));
  const digester = new Digester([digest.algorithm], watch);
  scan(image, LONGEST_PEEK, watch, (piece: Buffer): void => {
    digester.update(addressOf(piece), piece.length);
    watch.tally.done += piece.length;
    watch.publish();
  });
  checkDigest(image.name, digest, digester.finish(), ` against ${origin}`);
}
