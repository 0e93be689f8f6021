/** Checksum lines, as sha256sum and cksum write and read them. */
import { excerpt } from "../base/text.ts";
import { MiB } from "../base/units.ts";
import { dataFailure } from "../failure.ts";
import type { Algorithm, Digest } from "../plan.ts";

export const CHECKSUM_FILE_LIMIT: number = MiB;

const ESCAPES: Readonly<Record<string, string>> = { "\\": "\\\\", "\n": "\\n", "\r": "\\r" };
const UNESCAPES: Readonly<Record<string, string>> = { n: "\n", r: "\r" };

export function checksumTag(algorithm: Algorithm): string {
  return algorithm === "blake2b" ? "BLAKE2b" : algorithm.toUpperCase();
}

/** A name with a backslash or a line end is escaped, and a backslash before the line says so. */
function withName(name: string, line: (name: string) => string): string {
  const escapedName = name.replace(/[\\\n\r]/g, (character) => ESCAPES[character] ?? character);
  return (escapedName === name ? "" : "\\") + line(escapedName);
}

export function checksumLine({ algorithm, hex }: Digest, name: string): string {
  return withName(name, (shown) => `${checksumTag(algorithm)} (${shown}) = ${hex}`);
}

export function sha256sumLine({ hex }: Digest, name: string): string {
  return withName(name, (shown) => `${hex}  ${shown}`);
}

interface Entry {
  /** Undefined on a line that holds only a digest. */
  readonly name: string | undefined;
  readonly hex: string;
}

function parseLine(line: string): Entry | undefined {
  const isEscaped = line.startsWith("\\");
  const body = isEscaped ? line.slice(1) : line;
  const fields = (
    /^SHA2?-?256 ?\((?<name>.*)\) ?= ?(?<hex>[0-9a-f]{64})\s*$/is.exec(body) ??
    /^(?<hex>[0-9a-f]{64})(?:\s*|\s+\*?(?<name>.+))$/is.exec(body)
  )?.groups;
  if (fields?.hex === undefined) return undefined;
  const plain = (name: string): string => name.replace(/\\(.)/g, (_all, letter) => UNESCAPES[letter] ?? letter);
  return { name: isEscaped && fields.name ? plain(fields.name) : fields.name, hex: fields.hex.toLowerCase() };
}

/** In an image's own file, a digest needs no name, and the name may have been given with its folder. */
function isFor(entry: Entry, name: string, own: boolean): boolean {
  const listed = entry.name?.replace(own ? /^.*\//s : /^\.\//, "").normalize();
  return listed === undefined ? own : listed === name.normalize() || listed.trimEnd() === name.normalize();
}

/** A whole line for MD5, SHA-1, SHA-384 or SHA-512. */
const OTHER_DIGEST = /^\\?([0-9a-f]{32}|[0-9a-f]{40}|[0-9a-f]{96}|[0-9a-f]{128})\s/i;

/**
 * The SHA-256 that a checksum file gives for `name`, if it gives one. Lines about other things, such as a signature
 * around the list, are passed over. A damaged line that may be this file's is not.
 */
export function findSha256(text: string, path: string, name: string, own: boolean): Digest | undefined {
  const found = new Set<string>();
  let entries = 0;
  for (const [index, raw] of text.split("\n").entries()) {
    const line = raw.trimStart();
    const entry = parseLine(line);
    if (entry) entries++;
    if (entry && isFor(entry, name, own)) found.add(entry.hex);
    const namesIt = [` ${name}`, `*${name}`, `\t${name}`].some((end) => line.trimEnd().endsWith(end));
    const damaged =
      !entry &&
      !line.startsWith("#") &&
      !OTHER_DIGEST.test(line) &&
      (namesIt || (/^SHA256/i.test(line) && line.includes(`(${name})`)));
    if (damaged) throw dataFailure(path, `line ${index + 1} is not a SHA-256 checksum line: ${excerpt(line)}`);
  }
  if (entries === 0 && (own || text.trim() !== "")) throw dataFailure(path, "holds no SHA-256 checksum line");
  if (found.size > 1) throw dataFailure(path, `gives different checksums for ${name}`);
  const [hex] = found;
  return hex === undefined ? undefined : { algorithm: "sha256", hex };
}
