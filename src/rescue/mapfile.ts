/** GNU ddrescue's mapfile format, plus one comment that says which source a map belongs to. */
import { dataFailure, type Failure } from "../failure.ts";
import { excerpt } from "../format/text.ts";
import { MiB } from "../units.ts";
import type { Area, State } from "./map.ts";

export const MAPFILE_LIMIT: number = 256 * MiB;

/** A few rescued bytes, by which both the source and the image can be known again. */
export interface Sample {
  readonly start: number;
  readonly length: number;
  /** The first 16 hex digits of their SHA-256. */
  readonly hash: string;
}

export interface Identity {
  readonly size: number;
  readonly samples: readonly Sample[];
}

export interface Mapfile {
  readonly areas: readonly Area[];
  readonly identity: Identity | undefined;
}

/** The status line: where the rescue stands, in which phase (`+` when finished), and in which pass of it. */
export interface Standing {
  readonly position: number;
  readonly phase: State;
  readonly pass: number;
}

const NUMBER = "(0x[0-9a-f]+|0[0-7]*|[1-9][0-9]*)";
const STATUS_LINE: RegExp = new RegExp(`^${NUMBER}\\s+[-?*/FG+](\\s+\\d+)?$`, "i");
const AREA_LINE: RegExp = new RegExp(`^${NUMBER}\\s+${NUMBER}\\s+([-?*/+])$`, "i");
const LINES_A_PIECE = 4096;

function numberOf(text: string): number {
  return /^0\d/.test(text) ? Number.parseInt(text, 8) : Number(text);
}

function parseIdentity(comment: string): Identity | undefined {
  const [, size, list = ""] =
    /^#\s*dj-source:\s+size=(\d+)(?:\s+samples=((?:\d+:\d+:[0-9a-f]{16},?)*))?(?:\s|$)/i.exec(comment) ?? [];
  if (size === undefined) return undefined;
  const samples = Array.from(list.matchAll(/(\d+):(\d+):(\w+)/g), ([, start, length, hash = ""]): Sample => {
    return { start: Number(start), length: Number(length), hash: hash.toLowerCase() };
  });
  return { size: Number(size), samples };
}

/** Undefined for a file with nothing in it, which ddrescue too takes as no map yet. */
export function parseMapfile(text: string, path: string): Mapfile | undefined {
  if (text.trim() === "") return undefined;
  const areas: Area[] = [];
  let identity: Identity | undefined;
  let hasStatus = false;
  const lines = text.split("\n");
  const bad = (index: number, cause: string): Failure => {
    return dataFailure(path, `not a rescue map: line ${index + 1} ${cause}: ${excerpt(lines[index] ?? "")}`);
  };
  for (const [index, raw] of lines.entries()) {
    const line = (raw.includes("#") ? raw.replace(/(^|\s)#.*/s, "") : raw).trim();
    if (line === "") {
      if (!/^\s*#\s*dj-source:/i.test(raw)) continue;
      identity = parseIdentity(raw.trim());
      if (!identity) throw bad(index, "is a damaged dj-source comment");
    } else if (!hasStatus) {
      if (!STATUS_LINE.test(line)) throw bad(index, "should be the status line, 'position status pass'");
      hasStatus = true;
    } else {
      const [, position, size, state] = AREA_LINE.exec(line) ?? [];
      if (position === undefined || size === undefined) throw bad(index, "should be 'position size status'");
      const start = numberOf(position);
      const end = start + numberOf(size);
      if (start !== (areas.at(-1)?.end ?? start)) throw bad(index, "does not start where the block before it ends");
      if (Number.isSafeInteger(end)) areas.push({ start, end, state: state as State });
      // ddrescue lets a source of unknown size run on, untried, to the largest offset.
      else if (state !== "?") throw bad(index, "reaches past 8 PiB");
    }
  }
  if (!hasStatus) throw bad(0, "starts a file that has no status line");
  return { areas, identity };
}

function hex(value: number): string {
  return `0x${value.toString(16).toUpperCase().padStart(8, "0")}`;
}

/** In pieces, so that a large map is never all in memory as text. */
export function* formatMapfile(
  areas: Iterable<Area>,
  identity: Identity,
  { position, phase, pass }: Standing,
): Generator<Buffer> {
  const samples = identity.samples.map(({ start, length, hash }: Sample): string => `${start}:${length}:${hash}`);
  let lines = [
    "# Mapfile. Created by dj rescue",
    `# dj-source: size=${identity.size} samples=${samples.join(",")}`,
    "# current_pos  current_status  current_pass",
    `${hex(position)}     ${phase}               ${pass}`,
    "#      pos        size  status",
  ];
  for (const { start, end, state } of areas) {
    if (lines.length === LINES_A_PIECE) {
      yield Buffer.from(`${lines.join("\n")}\n`);
      lines = [];
    }
    lines.push(`${hex(start)}  ${hex(end - start)}  ${state}`);
  }
  yield Buffer.from(`${lines.join("\n")}\n`);
}
