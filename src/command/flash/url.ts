/** An image on a server, and the checksum files beside it. */
import { textOf } from "../../../ffi/bytes.ts";
import { view } from "../../../ffi/memory.ts";
import { allocate } from "../../base/memory.ts";
import { decodeText } from "../../base/text.ts";
import { humanSize } from "../../base/units.ts";
import { parseUrl, percentDecoded, shownUrl } from "../../endpoint/download/address.ts";
import { openUrl } from "../../endpoint/download/index.ts";
import { httpGet, statusWords } from "../../endpoint/download/request.ts";
import { Dropped, readFully } from "../../endpoint/download/transfer.ts";
import { Failure } from "../../failure.ts";
import { CHECKSUM_FILE_LIMIT, type ChecksumFile, findExpectation } from "../../image/expectation.ts";
import type { Reporter, Signals } from "../../reporting.ts";
import type { ImageSource } from "./source.ts";

/** Stores such as S3 answer 403 for a file that is not there. */
const ABSENT: readonly number[] = [403, 404, 410];

/** The name under which a checksum file would list the image. It may hold any character. */
function fileNameInUrl(url: string): string {
  const { pathname } = parseUrl(url);
  return textOf(percentDecoded(pathname.slice(pathname.lastIndexOf("/") + 1)));
}

function fetchSmallFile(url: URL, signals: Signals): Buffer | undefined {
  const reply = httpGet(url, {}, signals);
  try {
    if (ABSENT.includes(reply.status)) return undefined;
    if (reply.status !== 200) throw new Dropped(statusWords(reply.status));
    const buffer = allocate(CHECKSUM_FILE_LIMIT + 1);
    const length = readFully(reply, buffer, CHECKSUM_FILE_LIMIT + 1);
    if (length > CHECKSUM_FILE_LIMIT) throw new Dropped(`larger than ${humanSize(CHECKSUM_FILE_LIMIT)}`);
    return view(buffer, length);
  } finally {
    reply.end();
  }
}

/** `URL.sha256`, then `SHA256SUMS`, each fetched only when asked for. One that cannot be read gets a notice. */
function* checksumsBesideUrl(url: string, reporter: Reporter): Generator<ChecksumFile> {
  for (const own of [true, false]) {
    // The user, password and query stay, since they may be what opens the folder.
    const beside = parseUrl(url);
    beside.pathname = own ? `${beside.pathname}.sha256` : beside.pathname.replace(/[^/]*$/, "SHA256SUMS");
    const origin = shownUrl(beside);
    let bytes: Buffer | undefined;
    try {
      bytes = fetchSmallFile(beside, reporter);
    } catch (thrown) {
      if (!(thrown instanceof Dropped || thrown instanceof Failure)) throw thrown;
      reporter.notice({ kind: "text", subject: origin, text: `not used: ${thrown.message}` });
    }
    const text = bytes && decodeText(bytes);
    // An own file is known by its name, which a URL may spell with escapes.
    const path = own ? origin.replace(/[^/]*$/, () => `${fileNameInUrl(url)}.sha256`) : origin;
    if (text !== undefined) yield { path, text: () => text };
  }
}

/** Checksums are looked up first: a body that does not say where it ends is taken only if one will vouch for it. */
export function urlSource(url: string, hasExpect: boolean, reporter: Reporter): ImageSource {
  const name = fileNameInUrl(url);
  const files: ChecksumFile[] = [];
  let hasChecksum = hasExpect;
  for (const file of hasExpect ? [] : checksumsBesideUrl(url, reporter)) {
    files.push(file);
    hasChecksum = findExpectation(files, name, []).expectation !== undefined;
    if (hasChecksum) break;
  }
  return {
    file: openUrl(url, reporter, hasChecksum),
    name: name || undefined,
    path: undefined,
    once: true,
    checksumFiles: () => files,
  };
}
