/** Which ranges of an image matter: all, those of a block map, or those that its file systems use. */
import { readText } from "../../base/text.ts";
import { claimSource } from "../../device/in-use.ts";
import { surveySource } from "../../device/skip-free.ts";
import { isStorage } from "../../endpoint/file.ts";
import { usageFailure } from "../../failure.ts";
import { type BlockMap, BMAP_LIMIT, parseBmap } from "../../image/bmap.ts";
import { isOwnMap } from "../../image/bmap-writer.ts";
import type { DiskSurvey } from "../../image/free/disk.ts";
import type { Selection } from "../../plan.ts";
import type { Reporter } from "../../reporting.ts";
import type { Content } from "./content.ts";
import type { ImageOptions } from "./image-options.ts";
import { type OwnMap, ownMapOf } from "./own-map.ts";
import { bmapBeside, type ImageSource } from "./source.ts";
import type { Stored } from "./stored.ts";

export interface Mapping {
  readonly map: BlockMap | undefined;
  /** Set if dj wrote the map for this very file. */
  readonly own: OwnMap | undefined;
}

function readBmap(path: string): BlockMap {
  return parseBmap(readText(path, "a block map", BMAP_LIMIT), path);
}

export function mappingFor(
  { path, file }: ImageSource,
  { bmap, noBmap, raw, skipFree }: ImageOptions,
  reporter: Reporter,
): Mapping {
  const beside = path === undefined || noBmap || skipFree ? undefined : bmapBeside(path);
  const isOwn = beside === `${path}.bmap` && (bmap ?? beside) === beside && !raw && isOwnMap(beside, reporter);
  const chosen = bmap ?? (isOwn ? beside : undefined);
  if (chosen !== undefined) {
    const map = readBmap(chosen);
    return { map, own: isOwn ? ownMapOf(map, chosen) : undefined };
  }
  const text = `lies beside ${file.name}, and is not used without --bmap`;
  if (beside) reporter.notice({ kind: "text", subject: beside, text });
  return { map: undefined, own: undefined };
}

/** `--skip-free`. What a file system only expects to be zeros is copied as it is. */
export function usedRanges(
  { file, start, size }: Stored,
  content: Content,
  force: boolean,
  reporter: Reporter,
): [Selection, DiskSurvey] {
  if (content.packing.length > 0 || !isStorage(file.kind) || start > 0) {
    throw usageFailure(file.name, "--skip-free needs a raw image in one file, or a disk");
  }
  if (!force) claimSource(file, reporter);
  const survey = surveySource(file, size, reporter);
  return [{ size, ranges: [...survey.used, ...survey.blank].sort((a, b) => a.start - b.start) }, survey];
}
