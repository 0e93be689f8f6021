/** The checksum files beside an image on a server. */
import { textOf } from "../../../ffi/bytes.ts";
import { view } from "../../../ffi/memory.ts";
import { allocate } from "../../base/memory.ts";
import { humanSize } from "../../base/units.ts";
import { parseUrl, percentDecoded, shownUrl } from "../../endpoint/download/address.ts";
import { httpGet, statusWords } from "../../endpoint/download/request.ts";
import { Dropped, readFully } from "../../endpoint/download/transfer.ts";
import { Failure } from "../../failure.ts";
import { CHECKSUM_FILE_LIMIT } from "../../image/checksums.ts";
import type { Reporter, Signals } from "../../tally.ts";

/** Stores such as S3 answer 403 for a file that is not there. */
const ABSENT: readonly number[] = [403, 404, 410];

export interface FetchedChecksums {
  /** Its URL, as it may be shown. */
  readonly origin: string;
  /** It is named after the image, and is not a list for the whole folder. */
  readonly own: boolean;
  /** A stranger's, and maybe no more than an error page. */
  readonly bytes: Buffer;
}

/** The name under which a checksum file would list the image. It may hold any character. */
export function fileNameInUrl(url: string): string {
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
export function* checksumsBesideUrl(url: string, reporter: Reporter): Generator<FetchedChecksums> {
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
    if (bytes) yield { origin, own, bytes };
  }
}
