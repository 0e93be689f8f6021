/** Learns what can be learned about an image before a disk is touched. */
import { baseName } from "../../base/paths.ts";
import { escaped } from "../../base/quote.ts";
import { readText } from "../../base/text.ts";
import type { Arguments } from "../../cli/getopt.ts";
import { parseDigest } from "../../cli/values.ts";
import type { OpenFile } from "../../endpoint/file.ts";
import { dataFailure } from "../../failure.ts";
import { type BlockMap, BMAP_LIMIT, parseBmap } from "../../image/bmap.ts";
import { type Expectation, findExpectation, unpackedName } from "../../image/expectation.ts";
import {
  checkImageEnd,
  IMAGE_HEAD,
  IMAGE_TAIL,
  requireDiskImage,
  requireFittingName,
  requireImageEnd,
} from "../../image/kinds.ts";
import { type Layout, layoutOf, layoutWarnings, shortfall } from "../../image/layout.ts";
import { type Digest, exactly, type Plan, type Reading, type StagePlan } from "../../plan.ts";
import { codecOf } from "../../stage/codec/index.ts";
import { archiveFormatOf } from "../../stage/codec/libarchive.ts";
import { tailOf } from "../../stage/head.ts";
import type { Reporter } from "../../tally.ts";
import { type Content, contentOf, rawContent, storedTail } from "./content.ts";
import { checkBeforehand, checkedStages, checkRanges, type DigestCheck, digestCheck } from "./digest-check.ts";
import { bmapBeside, type ImageSource } from "./source.ts";
import { type Stored, storedOf } from "./stored.ts";

export const IMAGE_OPTIONS = {
  expect: { type: "string", valueHint: "ALG:HEX", description: "the digest of IMAGE, as it is stored or unpacked" },
  bmap: { type: "string", valueHint: "FILE", description: "use only the ranges in this block map" },
  raw: { type: "boolean", description: "take IMAGE as it is, even if it looks packed" },
} as const;

export interface ImageOptions {
  readonly expect: Digest | undefined;
  readonly bmap: string | undefined;
  readonly raw: boolean;
}

export function imageOptionsOf(
  args: Pick<Arguments<typeof IMAGE_OPTIONS>, "value" | "text" | "has">,
): ImageOptions {
  return { expect: args.value("expect", parseDigest), bmap: args.text("bmap"), raw: args.has("raw") };
}

/** An image that is ready to be read, once and in order. */
export interface Image {
  readonly input: OpenFile;
  /** These three go into a plan. */
  readonly reading: Reading;
  readonly stages: readonly StagePlan[];
  readonly selection: BlockMap | undefined;
  /** Unpacked. */
  readonly size: number | undefined;
  /** What is known of the size where that is not. */
  readonly leastSize: number;
  readonly title: string;
  /** The first `IMAGE_HEAD` bytes, unpacked. Empty if a stream has not shown them yet. */
  readonly head: Buffer;
  readonly layout: Layout;
  /** What a person should know before going ahead, whatever the disk. */
  readonly warnings: readonly string[];
  /** Makes the checks that take a reading of their own. The others are among the stages. */
  check(): void;
  /** What `check` has checked; after a whole `copy`, what the stages have as well. */
  checked(after: "check" | "copy"): string[];
}

const NO_CHECKSUM = "no checksum was found for it, so a damaged download may go unseen; --expect gives one";

/** What the name and the end of the stored file give away. A dmg may start as bzip2 or xz does. */
function vetStored({ name }: ImageSource, stored: Stored): void {
  const { file, head, size } = stored;
  const tail = storedTail(stored);
  if (tail) requireImageEnd(tail, file.name);
  if (name) requireFittingName(name, head, file.size === undefined ? undefined : size, file.name);
}

/** Refuses now what can be seen now, and gives stages for what cannot. */
function vetContent({ head, tail, input, member }: Content): StagePlan[] {
  const subject = member === undefined ? input.name : `${input.name}: ${escaped(member)}`;
  if (head) requireDiskImage(head, subject);
  if (tail) requireImageEnd(tail, subject);
  const stages: StagePlan[] = head ? [] : [{ kind: "inspect", size: IMAGE_HEAD, check: requireDiskImage }];
  if (tail || input.kind === "disk") return stages;
  const last = tailOf(IMAGE_TAIL, () => undefined);
  return [...stages, { kind: "watch", see: last.push, end: () => checkImageEnd(last.bytes(), subject) }];
}

/** Where the size shows only at the end, so does an image that is shorter than its own layout. */
function lateShortfall(layout: Layout, subject: string, reporter: Reporter): StagePlan {
  let size = 0;
  return {
    kind: "watch",
    see: (_at, length) => {
      size += length;
    },
    end: () => {
      for (const text of shortfall(layout, size)) reporter.notice({ kind: "text", subject, text });
    },
  };
}

function expectationFor(
  source: ImageSource,
  isPacked: boolean,
  member: string | undefined,
  reporter: Reporter,
): Expectation | undefined {
  const { name } = source;
  if (name === undefined) return undefined;
  const unpacked = isPacked ? [unpackedName(name), ...(member === undefined ? [] : [baseName(member)])] : [];
  const { expectation, remarks } = findExpectation(source.checksumFiles(), name, unpacked);
  for (const { subject, message } of remarks) reporter.notice({ kind: "text", subject, text: message });
  return expectation;
}

function blockMapFor(
  { path, file }: ImageSource,
  bmap: string | undefined,
  reporter: Reporter,
): BlockMap | undefined {
  if (bmap !== undefined) return parseBmap(readText(bmap, "a block map", BMAP_LIMIT), bmap);
  const unused = path && bmapBeside(path);
  const text = `lies beside ${file.name}, and is not used without --bmap`;
  if (unused) reporter.notice({ kind: "text", subject: unused, text });
  return undefined;
}

function requireMappedSize({ size: mapped }: BlockMap, { size, input }: Content): void {
  if (!size || (size.exact ? size.bytes === mapped : size.bytes <= mapped)) return;
  throw dataFailure(
    input.name,
    `has ${size.exact ? "" : "at least "}${size.bytes} bytes, not the ${mapped} in the block map`,
  );
}

function titleOf({ input, packing, member }: Content): string {
  if (packing.length === 0) return input.name;
  return `${input.name} (${member === undefined ? "" : `${escaped(member)}, `}unpacked from ${packing.join(" in ")})`;
}

/** Of `base` it takes the way of reading, and whether guards are forced. */
export function openImage(
  source: ImageSource,
  options: ImageOptions,
  base: Pick<Plan, "reading" | "guards">,
  reporter: Reporter,
): Image {
  const { expect, raw } = options;
  const { name } = source.file;
  const vets = !raw && base.guards !== "forced";
  const selection = blockMapFor(source, options.bmap, reporter);
  const stored = storedOf(source, reporter);
  if (vets) vetStored(source, stored);

  const codec = raw ? undefined : codecOf(stored.head);
  const isPacked = codec !== undefined || (!raw && archiveFormatOf(stored.head) !== undefined);
  const stated = expect && { hex: expect.hex, algorithms: [expect.algorithm], origin: "--expect" };
  const checkOf = (found: Expectation | undefined): DigestCheck | undefined =>
    found && digestCheck(found, name, reporter);
  // What is read only once is hashed from its first byte on, before the name of any member is known.
  const early = stated ?? (stored.rereadable ? undefined : expectationFor(source, isPacked, undefined, reporter));
  const streaming = stored.rereadable ? undefined : checkOf(early);
  const content = raw ? rawContent(stored, reporter) : contentOf(stored, !vets, streaming?.stored, reporter);
  const expectation =
    early ?? (stored.rereadable ? expectationFor(source, isPacked, content.member, reporter) : undefined);
  const digest = streaming ?? checkOf(expectation);

  const vetting = vets ? vetContent(content) : [];
  if (selection) requireMappedSize(selection, content);
  const size = content.size?.exact ? content.size.bytes : selection?.size;
  const head = content.head ?? Buffer.alloc(0);
  const layout = layoutOf(head, size);
  const ranges = selection?.ranges.reduce((count, range) => count + (range.digest ? 1 : 0), 0) ?? 0;
  const mapsAhead = ranges > 0 && stored.rereadable && content.packing.length === 0;
  const { input } = content;
  const length = content.readsStored && input.size !== undefined ? BigInt(stored.size) : input.size;
  const warnings = [...layoutWarnings(layout, size), ...(digest || ranges > 0 ? [] : [NO_CHECKSUM])];
  if (codec?.isUnchecked?.(stored.head) && !digest && ranges === 0)
    warnings.push(`its ${codec.name} data has no check that dj can make, so damage to it may go unseen`);
  return {
    input,
    reading: length === undefined ? base.reading : exactly(base.reading, length),
    stages: [
      ...(streaming && early ? checkedStages(streaming, early, content) : content.stages),
      ...vetting,
      ...(size === undefined ? [lateShortfall(layout, name, reporter)] : []),
    ],
    selection,
    size,
    leastSize: size ?? content.size?.bytes ?? 0,
    title: titleOf(content),
    head,
    layout,
    warnings: warnings.map((warning) => `${name}: ${warning}`),
    check: () => {
      if (digest && !streaming) checkBeforehand(digest, stored, content, reporter);
      if (selection && mapsAhead) checkRanges(selection, stored, reporter);
    },
    checked: (after) => [
      ...[digest?.outcome() ?? []].flat(),
      ...((after === "copy" ? ranges > 0 : mapsAhead) ? [`${ranges} range(s) checked against the block map`] : []),
    ],
  };
}
