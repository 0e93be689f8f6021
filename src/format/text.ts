/** Reads the small text files beside a copy, however an editor or another system has saved them. */
import { textOf } from "../../ffi/bytes.ts";
import { EISDIR, O_RDONLY, S_IFDIR } from "../../ffi/constants.ts";
import { fstat, open } from "../../ffi/files.ts";
import { close } from "../../ffi/io.ts";
import { callFailure, dataFailure, Failure, Status } from "../failure.ts";
import { humanSize } from "../units.ts";

async function readBytes(fd: number, path: string, what: string, limit: number): Promise<Buffer> {
  const tooLarge = dataFailure(path, `too large for ${what}: the limit is ${humanSize(limit)}`);
  const found = fstat(fd);
  if (typeof found !== "number" && found.type === S_IFDIR) throw callFailure("open", path, -EISDIR);
  if (typeof found !== "number" && found.size > limit) throw tooLarge;
  const chunks: Uint8Array[] = [];
  let length = 0;
  try {
    for await (const chunk of Bun.file(fd).stream()) {
      chunks.push(chunk);
      length += chunk.length;
      if (length > limit) break;
    }
  } catch (thrown) {
    throw new Failure(Status.io, path, thrown instanceof Error ? thrown.message : String(thrown));
  }
  if (length > limit) throw tooLarge;
  return Buffer.concat(chunks);
}

/** UTF-16 is known by its byte-order mark, or by the zero byte in its first character. */
function decode(bytes: Buffer): string {
  const [first = 1, second = 1] = bytes;
  const little = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const big = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  if (bytes.length % 2 !== 0 || !(little || big)) return textOf(bytes);
  return (big ? bytes.swap16() : bytes).toString("utf16le").toWellFormed();
}

/** The text with `\n` line ends and no byte-order marks. `what` names the kind of file, for the size limit. */
export async function readText(path: string, what: string, limit: number): Promise<string> {
  const fd = open(path, O_RDONLY);
  if (fd < 0) throw callFailure("open", path, fd);
  const text = decode(await readBytes(fd, path, what, limit));
  close(fd);
  return text.replace(/\r\r?\n|\r/g, "\n").replace(/^\ufeff+/gm, "");
}

/** The start of a line, for a message about it. */
export function excerpt(line: string): string {
  const shown = line.trim();
  return JSON.stringify(shown.length > 40 ? `${shown.slice(0, 40)}...` : shown);
}
