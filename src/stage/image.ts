/** Keeps files that are often mistaken for a disk image off a disk. */
import { dataFailure, refusal } from "../failure.ts";
import type { Emit } from "../memory.ts";
import { formatOf } from "./compression.ts";
import { passThrough } from "./convert.ts";
import { afterHead } from "./head.ts";
import type { Stage, StageContext } from "./stage.ts";

export const IMAGE_HEAD = 4096;

const CONTAINERS: Readonly<Record<string, string>> = {
  "377abcaf271c": "a 7z archive",
  "526172211a07": "a RAR archive",
  "04224d18": "lz4 data",
  "5d00008000ffff": "lzma data",
  "514649fb": "a qcow2 file",
  "3aff26ed": "an Android sparse image",
};

/** The oldest tars have no magic, but every header holds its own sum, taken with that field as spaces. */
function isTar(head: Buffer): boolean {
  const header = Buffer.from(head.subarray(0, 512));
  const stated = Number.parseInt(header.toString("latin1", 148, 156), 8);
  if (header.toString("latin1", 257, 262) === "ustar") return true;
  return (
    header.length === 512 && header.fill(" ", 148, 156).reduce((sum, byte): number => sum + byte, 0) === stated
  );
}

/** What the head of a stream shows it to be, if that is not a disk image. */
function impostor(head: Buffer): string | undefined {
  if (isTar(head)) return "a tar archive";
  const format = formatOf(head);
  if (format) return `${format} data inside an archive`;
  const hex = head.toString("hex", 0, 8);
  for (const [magic, name] of Object.entries(CONTAINERS)) if (hex.startsWith(magic)) return name;
  const text = head.toString(hex.startsWith("fffe") ? "utf16le" : "utf8");
  if (text.includes("\0")) return undefined;
  if (/^\s*<(\?xml|bmap)/.test(text)) return "a block map or other XML file";
  const line = /^\s*(\\?([0-9a-f]{32,128}(\s+\*?\S.*)?|\w+ ?\(.*\) ?= ?[0-9a-f]{32,128}))\s*$/im;
  // A digest alone must have a digest's length: an image may be nothing but a run of hex digits.
  const digest = line.exec(text)?.[1]?.match(/[0-9a-f]{32,}/i)?.[0];
  return digest && [32, 40, 64, 128].includes(digest.length) ? "a checksum file" : undefined;
}

export function diskImageStage(emit: Emit, { name }: StageContext): Stage {
  return afterHead(IMAGE_HEAD, (head: Buffer): Stage => {
    if (head.length === 0) throw dataFailure(name, "the image is empty");
    const what = impostor(head);
    if (what) throw refusal(name, `this is ${what}, not a disk image`);
    return passThrough(emit);
  });
}
