/** Where an image comes from, and what lies beside it there. */
import { S_IFREG } from "../../../ffi/constants.ts";
import { stat } from "../../../ffi/files.ts";
import { baseName, folderOf, namesIn } from "../../base/paths.ts";
import { readText } from "../../base/text.ts";
import type { OpenFile } from "../../endpoint/file.ts";
import {
  CHECKSUM_FILE_LIMIT,
  type ChecksumFile,
  type Expectation,
  isChecksumName,
} from "../../image/expectation.ts";

export interface ImageSource {
  /** The image as it is stored. */
  readonly file: OpenFile;
  /** The name, without a folder, by which suffixes and checksum files are judged. Undefined if it has none. */
  readonly name: string | undefined;
  /** Where it would lie as one file in a folder. */
  readonly path: string | undefined;
  /** It is costly to read, so only its two ends may be looked at before it is read through, once. */
  readonly once: boolean;
  checksumFiles(): readonly ChecksumFile[];
  readonly pieces?: PieceSet;
}

export interface PieceSet {
  readonly count: number;
  /** For each piece that a checksum file lists. */
  readonly digests: readonly { readonly file: OpenFile; readonly expectation: Expectation }[];
  /** The last piece is as long as the first, so nothing shows that it is the last. */
  readonly endsOnAnEdge: boolean;
}

function isRegularFile(path: string): boolean {
  const found = stat(path);
  return typeof found !== "number" && found.type === S_IFREG;
}

/** A folder that cannot be listed may still give up the two usual files. */
function namesBeside(path: string): string[] {
  try {
    return namesIn(folderOf(path)).sort();
  } catch {
    return [`${baseName(path)}.sha256`, "SHA256SUMS"];
  }
}

/** Only regular files: opening a FIFO would wait for ever. */
function checksumFilesBeside(path: string): ChecksumFile[] {
  const folder = path.slice(0, path.lastIndexOf("/") + 1);
  return namesBeside(path)
    .filter((name) => name !== baseName(path) && isChecksumName(name) && isRegularFile(folder + name))
    .map((name) => ({
      path: folder + name,
      text: () => readText(folder + name, "a checksum file", CHECKSUM_FILE_LIMIT),
    }));
}

/** `path` is the one that `file` goes by. Give none for a stream or a disk. */
export function localSource(
  file: OpenFile,
  path: string | undefined = file.kind === "file" ? file.path : undefined,
): ImageSource {
  return {
    file,
    name: path && baseName(path),
    path,
    once: false,
    checksumFiles: () => (path === undefined ? [] : checksumFilesBeside(path)),
  };
}

/** As bmaptool looks for one: under the image's name, and then with one suffix after another taken off. */
export function bmapBeside(path: string): string | undefined {
  const stem = path.replace(/(?<=[^/])\.[^./]*$/, "");
  if (isRegularFile(`${path}.bmap`)) return `${path}.bmap`;
  return stem === path ? undefined : bmapBeside(stem);
}
