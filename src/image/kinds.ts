/** Keeps files that are often mistaken for a disk image off a disk. */
import { dataFailure, refusal } from "../failure.ts";
import { CODECS, codecOf } from "../stage/codec/index.ts";

export const IMAGE_HEAD = 4096;

/** The oldest tars have no magic, but every header holds its own sum, taken with that field as spaces. */
function isTar(head: Buffer): boolean {
  const header = Buffer.from(head.subarray(0, 512));
  const stated = Number.parseInt(header.toString("latin1", 148, 156), 8);
  if (header.toString("latin1", 257, 262) === "ustar") return true;
  return header.length === 512 && header.fill(" ", 148, 156).reduce((sum, byte) => sum + byte, 0) === stated;
}

/** Undefined for what is not text. */
function textIn(head: Buffer): string | undefined {
  const text = head.toString(head.toString("hex", 0, 2) === "fffe" ? "utf16le" : "utf8");
  return text.includes("\0") ? undefined : text;
}

function isChecksumFile(head: Buffer): boolean {
  const line = /^\s*(\\?([0-9a-f]{32,128}(\s+\*?\S.*)?|\w+ ?\(.*\) ?= ?[0-9a-f]{32,128}))\s*$/im;
  // A digest alone must have a digest's length: an image may be nothing but a run of hex digits.
  const digest = line.exec(textIn(head) ?? "")?.[1]?.match(/[0-9a-f]{32,}/i)?.[0];
  return [32, 40, 64, 128].includes(digest?.length ?? 0);
}

function startsWith(magic: string): (head: Buffer) => boolean {
  return (head) => head.toString("hex", 0, magic.length / 2) === magic;
}

/** What each is called, and how its first bytes show it. A new kind is a row here. */
const KINDS: readonly (readonly [string, (head: Buffer) => boolean])[] = [
  ["a tar archive", isTar],
  ...CODECS.map(
    (codec) => [`${codec.name} data inside an archive`, (head: Buffer) => codecOf(head) === codec] as const,
  ),
  ["a 7z archive", startsWith("377abcaf271c")],
  ["a RAR archive", startsWith("526172211a07")],
  ["lz4 data", startsWith("04224d18")],
  ["lzma data", startsWith("5d00008000ffff")],
  ["a qcow2 file", startsWith("514649fb")],
  ["an Android sparse image", startsWith("3aff26ed")],
  ["a block map or other XML file", (head) => /^\s*<(\?xml|bmap)/.test(textIn(head) ?? "")],
  ["a checksum file", isChecksumFile],
];

export function requireDiskImage(head: Buffer, name: string): void {
  if (head.length === 0) throw dataFailure(name, "the image is empty");
  const [what] = KINDS.find(([, matches]) => matches(head)) ?? [];
  if (what) throw refusal(name, `this is ${what}, not a disk image`);
}
