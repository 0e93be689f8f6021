/** bmaptool's block maps, format 2.0. */
import { excerpt } from "../base/text.ts";
import { MiB } from "../base/units.ts";
import { dataFailure, type Failure } from "../failure.ts";
import { ALGORITHMS, type Algorithm, DIGEST_LENGTHS, type Selection } from "../plan.ts";
import { newHasher } from "../stage/digest.ts";

export const BMAP_LIMIT: number = 8 * MiB;

type Element = Readonly<Record<string, unknown>>;

function isElement(value: unknown): value is Element {
  return typeof value === "object" && value !== null;
}

function textIn(value: unknown): string {
  const text = isElement(value) ? value["#text"] : value;
  return typeof text === "string" ? text.trim() : "";
}

function rootOf(text: string, bad: (cause: string) => Failure): Element {
  let document: unknown;
  try {
    document = Bun.XML.parse(text.trimStart());
  } catch (thrown) {
    throw bad(thrown instanceof Error ? thrown.message : String(thrown));
  }
  const root = isElement(document) ? document.bmap : undefined;
  if (!isElement(root)) throw bad("it has no <bmap> element");
  const version = textIn(root["@version"]);
  if (!/^2\.\d+$/.test(version)) throw bad(`its version is ${excerpt(version)}, and dj reads 2.0`);
  return root;
}

/**
 * A map carries the digest of its own text, taken with that digest as zeros. Its declared encoding, blank lines at its
 * ends and the case of its hex digits mean nothing, so the text is also tried with those as bmaptool writes them.
 */
function isIntact(text: string, algorithm: Algorithm, stated: string): boolean {
  const blanked = text.replace(stated, "0".repeat(stated.length));
  const redeclared = blanked.replace(/<\?xml[^>]*>/, '<?xml version="1.0" ?>');
  const tidy = `${redeclared.trim().replace(/\b[0-9a-f]{32,}\b/gi, (hex) => hex.toLowerCase())}\n`;
  return [blanked, tidy].some((form) => newHasher(algorithm).update(form).digest("hex") === stated.toLowerCase());
}

export function parseBmap(text: string, path: string): Selection {
  const bad = (cause: string): Failure => dataFailure(path, `not a usable block map: ${cause}`);
  const root = rootOf(text, bad);
  const number = (tag: string): number => {
    if (!/^\d{1,15}$/.test(textIn(root[tag]))) throw bad(`<${tag}> is missing or not a number`);
    return Number(textIn(root[tag]));
  };
  const [size, block] = [number("ImageSize"), number("BlockSize")];
  const algorithm = ALGORITHMS.find((name) => name === textIn(root.ChecksumType).toLowerCase());
  if (!algorithm) throw bad(`its <ChecksumType> is not one of ${ALGORITHMS.join(", ")}`);
  if (block === 0 || number("BlocksCount") !== Math.ceil(size / block)) throw bad("its sizes do not agree");

  let blocks = 0;
  let nextBlock = 0;
  const listed = isElement(root.BlockMap) ? [root.BlockMap.Range ?? []].flat() : [];
  const ranges = listed.map((element) => {
    const [, from, to = from] = /^(\d{1,15})(?:\s*-\s*(\d{1,15}))?$/.exec(textIn(element)) ?? [];
    const [first, last] = [Number(from), Number(to)];
    const hex = isElement(element) ? textIn(element["@chksum"]).toLowerCase() : "";
    const where = `range ${excerpt(textIn(element))}`;
    if (!(first >= nextBlock && last >= first && last * block < size))
      throw bad(`${where} is out of order or of bounds`);
    if (hex !== "" && hex.length !== DIGEST_LENGTHS[algorithm]) throw bad(`${where} has a damaged checksum`);
    blocks += last - first + 1;
    nextBlock = last + 1;
    const length = Math.min(size, nextBlock * block) - first * block;
    return { start: first * block, length, digest: hex === "" ? undefined : { algorithm, hex } };
  });
  if (blocks !== number("MappedBlocksCount")) throw bad("its ranges do not add up to <MappedBlocksCount>");
  if (!isIntact(text, algorithm, textIn(root.BmapFileChecksum))) {
    throw bad("it fails its own <BmapFileChecksum>, so it was edited or damaged after bmaptool wrote it");
  }
  return { size, ranges };
}
