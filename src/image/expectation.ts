/** The digest that checksum files give for an image, wherever those files came from. */
import { baseName } from "../base/paths.ts";
import { excerpt } from "../base/text.ts";
import { MiB } from "../base/units.ts";
import { dataFailure, type Failure, failureOf } from "../failure.ts";
import { ALGORITHMS, type Algorithm, DIGEST_LENGTHS } from "../plan.ts";
import { type ChecksumEntry, checksumEntries } from "./checksums.ts";
import { packedSuffixes } from "./kinds.ts";

export const CHECKSUM_FILE_LIMIT: number = MiB;

export interface ChecksumFile {
  /** For messages. Its last part tells whose file it is, and may tell the algorithm. */
  readonly path: string;
  /** As `readText` or `decodeText` gives it. May throw a `Failure`, which is passed on as a remark. */
  text(): string;
}

/** A digest of an image, as it is stored or as it is unpacked. */
export interface Expectation {
  readonly hex: string;
  /** More than one where only the length of the digest tells. */
  readonly algorithms: readonly Algorithm[];
  /** Where it came from. */
  readonly origin: string;
}

export interface Finding {
  readonly expectation: Expectation | undefined;
  /** On files that look as if they should have given a digest. */
  readonly remarks: readonly Failure[];
}

const WORD = String.raw`(?:(?:sha[\d_-]*|md5|b2|b3|blake\w*?)(?:sums?)?|(?:check)?sums?|hash(?:es)?|digests?)`;
const ONLY_WORDS = String.raw`${WORD}(?:[._-]${WORD})?(?:\.txt)?(?:\.asc)?`;
/** In hex digits: CRCs, xxHash, SHA-224 and SHA-384. */
const OTHER_LENGTHS: readonly number[] = [8, 16, 56, 96];
const WEAKEST_FIRST: readonly Algorithm[] = ["md5", "sha1", "blake2b", "sha512", "sha256"];

export function isChecksumName(name: string): boolean {
  const other = new RegExp(String.raw`\.(sig|sign|gpg|minisig|img|iso|${packedSuffixes()})$`, "i");
  return new RegExp(`(^|[._ -])${WORD}($|[._ (-])`, "i").test(name) && !other.test(name);
}

/** The image's name without the suffixes of its packing. */
export function unpackedName(name: string): string {
  return name.replace(new RegExp(String.raw`(\.(${packedSuffixes()}))+$`, "i"), "");
}

/** "other" for an algorithm that dj lacks. */
function algorithmIn(words: string): Algorithm | "other" | undefined {
  const forms: readonly (readonly [Algorithm | "other", RegExp])[] = [
    ["other", /sha3[_-]|sha2?-?(224|384)|sha2?-?512[/_-]2(24|56)\b|blake(3|2s|2b-(?!512))|\bb3(sums?)?\b/i],
    ["sha256", /sha2?[_-]?256/i],
    ["sha512", /sha2?[_-]?512/i],
    ["blake2b", /blake2|\bb2(sums?)?\b/i],
    ["sha1", /sha-?1(?!\d)/i],
    ["md5", /md5/i],
  ];
  return forms.find(([, form]) => form.test(words))?.[0];
}

/** Empty for an algorithm that dj lacks, and undefined for a damaged digest. `hint` is from the file's name. */
function algorithmsOf({ tag, hex }: ChecksumEntry, hint: Algorithm | "other" | undefined): Algorithm[] | undefined {
  const named = tag === undefined ? hint : (algorithmIn(tag) ?? "other");
  if (named === "other") return [];
  if (!/^[0-9a-f]+$/.test(hex)) return undefined;
  const fitting = ALGORITHMS.filter((algorithm) => DIGEST_LENGTHS[algorithm] === hex.length);
  if (named && fitting.includes(named)) return [named];
  if (tag !== undefined) return undefined;
  // b2sum makes digests of any length.
  if (named === "blake2b" || OTHER_LENGTHS.includes(hex.length)) return [];
  return fitting.length > 0 ? fitting : undefined;
}

/** A name in another folder is another file's, except in the image's own file and in a full path from Windows. */
function isNamed({ name: listed }: ChecksumEntry, name: string, own: boolean): boolean {
  const local = listed?.replace(/^([a-z]:|\.|\\)\\(.*\\)?/is, "").replace(own ? /^.*\//s : /^\.\//, "");
  return [local, local?.trimEnd()].some((form) => form?.normalize() === name.normalize());
}

function isOwnFile(path: string, name: string): boolean {
  const file = baseName(path);
  return file.startsWith(name) && new RegExp(`^[._-]${ONLY_WORDS}$`, "i").test(file.slice(name.length));
}

function strength({ algorithms }: Expectation): number {
  return Math.max(...algorithms.map((algorithm) => WEAKEST_FIRST.indexOf(algorithm)));
}

/** The entries of one file that are about `name`. Its own file need not name it, if it names nothing else. */
function entriesFor(
  entries: readonly ChecksumEntry[],
  name: string,
  own: boolean,
  anyName: boolean,
): ChecksumEntry[] {
  const named = entries.filter((entry) => isNamed(entry, name, own) || (own && entry.name === undefined));
  if (named.length > 0 || !own || !anyName) return named;
  const digests = entries.filter(({ hex }) => hex.length >= DIGEST_LENGTHS.md5);
  return new Set(digests.map((entry) => entry.name)).size === 1 ? digests : [];
}

/** The strongest digest among `entries`. Throws if they contradict each other, or if all that there is is damaged. */
function bestOf(entries: readonly ChecksumEntry[], path: string, name: string): Expectation | undefined {
  const hint = algorithmIn(baseName(path).slice(isOwnFile(path, name) ? name.length : 0));
  const found = entries.flatMap((entry) => {
    const algorithms = algorithmsOf(entry, hint);
    return algorithms?.length ? [{ hex: entry.hex, algorithms, origin: path }] : [];
  });
  const [best] = found.sort((a, b) => strength(b) - strength(a));
  const rivals = found.filter(({ algorithms }) => String(algorithms) === String(best?.algorithms));
  if (new Set(rivals.map(({ hex }) => hex)).size > (best?.algorithms.length ?? 0))
    throw dataFailure(path, `gives different checksums for ${name}`);
  const damaged = best ? undefined : entries.find((entry) => !algorithmsOf(entry, hint));
  if (damaged) throw dataFailure(path, `line ${damaged.line} is not a checksum line: ${excerpt(damaged.text)}`);
  return best;
}

/**
 * The image's own file comes first, then lists that name it, and then the same for each of the names that it has
 * once `unpacked`. Only a file that is about this image and gets that wrong is a failure.
 */
export function findExpectation(
  files: readonly ChecksumFile[],
  name: string,
  unpacked: readonly string[],
): Finding {
  const remarks: Failure[] = [];
  const isGeneral = new RegExp(`^${ONLY_WORDS}$`, "i");
  const parsed = files.flatMap(({ path, text }) => {
    let entries: ChecksumEntry[] = [];
    const failure = failureOf(() => {
      entries = checksumEntries(text());
    });
    const lack = entries.length > 0 ? `has no line for ${name} that dj can check` : "holds no checksum line";
    if (isOwnFile(path, name) || isGeneral.test(baseName(path))) remarks.push(failure ?? dataFailure(path, lack));
    return failure ? [] : [{ path, entries }];
  });
  for (const wanted of [name, ...unpacked]) {
    for (const own of [true, false]) {
      const found: Expectation[] = [];
      const failures = parsed
        .filter(({ path }) => isOwnFile(path, wanted) === own)
        .map(({ path, entries }) =>
          failureOf(() => {
            const best = bestOf(entriesFor(entries, wanted, own, wanted === name), path, wanted);
            if (best) found.push(best);
          }),
        );
      const [expectation] = found.sort((a, b) => strength(b) - strength(a));
      if (expectation) return { expectation, remarks: failures.flatMap((failure) => failure ?? []) };
      for (const failure of failures) if (failure) throw failure;
    }
  }
  return { expectation: undefined, remarks };
}
