/** bmaptool's block maps, formats 1.2 to 2.0. */
import { excerpt } from "../base/text.ts";
import { KiB, MiB } from "../base/units.ts";
import { dataFailure, type Failure } from "../failure.ts";
import { ALGORITHMS, type Algorithm, DIGEST_LENGTHS, type Selection } from "../plan.ts";
import { newHasher } from "../stage/digest.ts";

export const BMAP_LIMIT: number = 64 * MiB;
/** The tree of a whole map would take many times its size, so its ranges are parsed so much at a time. */
const SLICE: number = 256 * KiB;

export interface BlockMap extends Selection {
  /** The text of each XML comment that starts with `dj-`. */
  readonly comments: readonly string[];
}

type Complaint = (cause: string) => Failure;

type Element = Readonly<Record<string, unknown>>;

function isElement(value: unknown): value is Element {
  return typeof value === "object" && value !== null;
}

function textIn(value: unknown): string {
  const text = isElement(value) ? value["#text"] : value;
  return typeof text === "string" ? text.trim() : "";
}

function rootOf(text: string, tag: string, bad: Complaint): Element {
  let document: unknown;
  try {
    document = Bun.XML.parse(text.trimStart());
  } catch (thrown) {
    throw bad(thrown instanceof Error ? thrown.message : String(thrown));
  }
  const root = isElement(document) ? document[tag] : undefined;
  if (root === undefined) throw bad(`it has no <${tag}> element`);
  return isElement(root) ? root : {};
}

/** The comments, and where the content of <BlockMap> starts and ends. */
function outline(text: string): { comments: string[]; start: number; end: number } {
  const comments: string[] = [];
  let [start, end] = [0, 0];
  for (const { 0: mark, 1: comment, index } of text.matchAll(/<!--(.*?)(?:-->|$)|<\/?BlockMap\s*>/gs)) {
    if (comment !== undefined) comments.push(comment.trim());
    else if (mark.startsWith("</")) end = index;
    else start = index + mark.length;
  }
  return { comments: comments.filter((comment) => comment.startsWith("dj-")), start: Math.min(start, end), end };
}

function* rangeElements(text: string, start: number, end: number, bad: Complaint): Generator<unknown> {
  for (let from = start; from < end; ) {
    const next = text.indexOf("<Range", from + SLICE);
    const to = next < 0 ? end : Math.min(next, end);
    yield* [rootOf(`<BlockMap>${text.slice(from, to)}</BlockMap>`, "BlockMap", bad).Range ?? []].flat();
    from = to;
  }
}

/** Where a version of the format keeps its checksums. */
interface ChecksumTags {
  readonly algorithm: Algorithm;
  readonly attribute: string;
  /** The element with the map's own checksum. */
  readonly seal: string | undefined;
}

/** 1.4 is 2.0 under an earlier number. */
function checksumTagsOf(root: Element, bad: Complaint): ChecksumTags {
  const version = textIn(root["@version"]);
  if (version === "1.2" || version === "1.3")
    return { algorithm: "sha1", attribute: "@sha1", seal: version === "1.3" ? "BmapFileSHA1" : undefined };
  if (!/^(1\.4|2\.\d+)$/.test(version)) throw bad(`its version is ${excerpt(version)}, and dj reads 1.2 to 2.0`);
  const algorithm = ALGORITHMS.find((name) => name === textIn(root.ChecksumType).toLowerCase());
  if (!algorithm) throw bad(`its <ChecksumType> is not one of ${ALGORITHMS.join(", ")}`);
  return { algorithm, attribute: "@chksum", seal: "BmapFileChecksum" };
}

/**
 * A map carries the digest of its own text, taken with that digest as zeros. Its declared encoding, blank lines at its
 * ends and the case of its hex digits mean nothing, so the text is also tried with those as bmaptool writes them.
 */
function isIntact(text: string, algorithm: Algorithm, stated: string): boolean {
  const matches = (form: string): boolean => {
    const at = form.search(new RegExp(stated, "i"));
    const hasher = newHasher(algorithm).update(form.slice(0, at)).update("0".repeat(stated.length));
    return hasher.update(form.slice(at + stated.length)).digest("hex") === stated.toLowerCase();
  };
  if (!/^[0-9a-f]+$/i.test(stated)) return false;
  if (matches(text)) return true;
  const redeclared = text.replace(/<\?xml[^>]*>/, '<?xml version="1.0" ?>');
  return matches(`${redeclared.trim().replace(/\b[0-9a-f]{32,}\b/gi, (hex) => hex.toLowerCase())}\n`);
}

export function parseBmap(text: string, path: string): BlockMap {
  const bad: Complaint = (cause) => dataFailure(path, `not a usable block map: ${cause}`);
  const { comments, start, end } = outline(text);
  const root = rootOf(text.slice(0, start) + text.slice(end), "bmap", bad);
  const { algorithm, attribute, seal } = checksumTagsOf(root, bad);
  const number = (tag: string): number => {
    if (!/^\d{1,15}$/.test(textIn(root[tag]))) throw bad(`<${tag}> is missing or not a number`);
    return Number(textIn(root[tag]));
  };
  const [size, block] = [number("ImageSize"), number("BlockSize")];
  if (block === 0 || number("BlocksCount") !== Math.ceil(size / block)) throw bad("its sizes do not agree");

  let blocks = 0;
  let nextBlock = 0;
  const ranges = Array.from(rangeElements(text, start, end, bad), (element) => {
    const [, from, to = from] = /^(\d{1,15})(?:\s*-\s*(\d{1,15}))?$/.exec(textIn(element)) ?? [];
    const [first, last] = [Number(from), Number(to)];
    const hex = isElement(element) ? textIn(element[attribute]).toLowerCase() : "";
    if (!(first >= nextBlock && last >= first && last * block < size))
      throw bad(`range ${excerpt(textIn(element))} is out of order or of bounds`);
    if (hex !== "" && hex.length !== DIGEST_LENGTHS[algorithm])
      throw bad(`range ${excerpt(textIn(element))} has a damaged checksum`);
    blocks += last - first + 1;
    nextBlock = last + 1;
    const length = Math.min(size, nextBlock * block) - first * block;
    return { start: first * block, length, digest: hex === "" ? undefined : { algorithm, hex } };
  });
  if (blocks !== number("MappedBlocksCount")) throw bad("its ranges do not add up to <MappedBlocksCount>");
  if (seal && !isIntact(text, algorithm, textIn(root[seal])))
    throw bad(`it fails its own <${seal}>, so it was edited or damaged after bmaptool wrote it`);
  return { size, ranges, comments };
}
