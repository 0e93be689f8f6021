/** How a rescue stands, in words; and `dj rescue --status`. */
import { Failure, Status } from "../failure.ts";
import { withOpenFile } from "../format/text.ts";
import type { Statement } from "../report/dialect.ts";
import { jsonLine } from "../report/json.ts";
import { pictureLines } from "../report/progress.ts";
import type { Reporter } from "../report/reporter.ts";
import { type Display, print } from "../report/terminal.ts";
import type { RescueMap, Span } from "../rescue/map.ts";
import { readMapfile } from "../rescue/mapfile.ts";
import { missingSpans, pictureOf } from "../rescue/picture.ts";
import type { Picture } from "../tally.ts";
import { exactSize } from "../units.ts";

const SPANS_IN_TEXT = 8;
const SPANS_IN_JSON = 1000;

export function standingOf(map: RescueMap, domain: Span, picture: Picture): Statement {
  const { cells: _cells, ...totals } = picture;
  const size = domain.end - domain.start;
  const spans = missingSpans(map, domain, SPANS_IN_JSON);
  const places = spans
    .slice(0, SPANS_IN_TEXT)
    .map(({ start, end }: Span): string => `  missing: bytes ${start}-${end - 1}`);
  const range = size < map.size ? ` in bytes ${domain.start}-${domain.end - 1}` : "";
  return {
    lines: [
      `rescued ${picture.rescued === size ? "all " : `${exactSize(picture.rescued)} of `}${exactSize(size)}${range}`,
      ...places,
      ...(spans.length > SPANS_IN_TEXT ? ["  and more; the map lists them all"] : []),
    ],
    fields: {
      size,
      ...totals,
      missing: size - picture.rescued,
      missingRanges: spans.map(({ start, end }: Span): object => ({ start, length: end - start })),
    },
  };
}

export function requireComplete(subject: string, { untried, pending, bad }: Picture): void {
  const parts = Object.entries({ bad, pending, untried }).filter(([, bytes]): boolean => bytes > 0);
  if (parts.length === 0) return;
  const detail = parts.map(([state, bytes]): string => `${bytes} ${state}`).join(", ");
  throw new Failure(Status.io, subject, `${exactSize(untried + pending + bad)} not rescued: ${detail}`);
}

export function showStatus(path: string, reporter: Reporter): void {
  const file = withOpenFile(path, (fd) => readMapfile(fd, path));
  const size = file?.identity?.size ?? file?.map.size;
  if (!file || !size) throw new Failure(Status.data, path, "not a rescue map: it lists no blocks");
  const { map } = file;
  map.resize(size);
  const domain = { start: 0, end: size };
  const picture = pictureOf(map, domain);
  const { lines, fields } = standingOf(map, domain, picture);
  reporter.summary = { lines: [], fields };
  const drawing = (display: Display): string => [...pictureLines(picture, display), ...lines, ""].join("\n");
  print(reporter.voice.style === "json" ? (): string => jsonLine(fields) : drawing);
  requireComplete(path, picture);
}
