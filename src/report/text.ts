/** dj's own words: the two formats of statistics, and the summaries of the disk commands. */
import { type Failure, Status } from "../failure.ts";
import { checksumLine, checksumTag } from "../format/checksums.ts";
import type { Digest, Voice } from "../plan.ts";
import type { Delivery, Notice, Tally } from "../tally.ts";
import { exactSize } from "../units.ts";
import {
  bytesRead,
  type Dialect,
  firstStatus,
  type Moment,
  messageOf,
  noticeText,
  type Outcome,
  type Statement,
} from "./dialect.ts";
import { liveProgress, plainProgress } from "./progress.ts";
import { signalName } from "./signals.ts";
import { type Display, safeLine } from "./terminal.ts";

function counts(tally: Tally, style: Voice["style"]): string {
  const { wholeIn, partialIn, wholeOut, partialOut, bytesOut } = tally;
  const bytesIn = bytesRead(tally);
  if (style === "asv")
    return `${wholeIn}\x1f${partialIn}\x1e${wholeOut}\x1f${partialOut}\x1d${bytesIn}\x1e${bytesOut}\x1c`;
  if (style === "human") return `${wholeIn}+${partialIn} > ${wholeOut}+${partialOut}; ${bytesIn} > ${bytesOut}\n`;
  return `dj: ${exactSize(bytesIn)} read, ${exactSize(bytesOut)} written\n`;
}

/** A terminal shows none of the separators, so there the record is sent, rubbed out, and followed by the form for people. */
function shownCounts(tally: Tally, style: Voice["style"], display: Display): string {
  const text = counts(tally, style);
  if (style !== "asv" || !display.isLive()) return text;
  return `${text}\x1b[${text.replace(/\D/g, "").length}D\x1b[K${counts(tally, "human")}`;
}

/** A run that never got as far as copying has no statistics. */
function hasStatistics({ tally, failures, signal }: Outcome): boolean {
  const unpositioned = firstStatus(failures) === Status.system && bytesRead(tally) === 0n && tally.bytesOut === 0;
  return signal !== 0 || (tally.startedAt > 0 && !unpositioned);
}

function digestLines({ result }: Outcome): string[] {
  const whole = result?.outputs.filter(({ ok }: Delivery): boolean => ok) ?? [];
  return whole.flatMap(({ path }: Delivery): string[] =>
    (result?.digests ?? []).map((digest: Digest): string => checksumLine(digest, path ?? "-")),
  );
}

/** The last line after anything but success says so, whatever came before it. */
function verdict({ tally, failures, signal }: Outcome, task: string): string[] {
  if (signal !== 0) {
    const written = `${exactSize(tally.bytesOut)} written`;
    return [`dj: ${task} INTERRUPTED by ${signalName(signal)} and left unfinished; ${written}`];
  }
  return failures.length > 0 && tally.startedAt > 0 ? [`dj: ${task} FAILED`] : [];
}

export function textDialect({ style, level, task }: Voice, display: Display): Dialect {
  const lines = (list: readonly string[]): string =>
    list.map((line: string): string => safeLine(line, display)).join("");
  const statistics = (tally: Tally): string => (level >= 1 ? shownCounts(tally, style, display) : "");
  return {
    failure: (failure: Failure): string => lines([`dj: ${messageOf(failure)}`, ...(failure.detail.advice ?? [])]),
    notice: (notice: Notice, tally: Tally): string => {
      if (notice.kind === "window") {
        const { digest, start, length } = notice;
        return `# ${checksumTag(digest.algorithm)} bytes ${start}-${start + length - 1} = ${digest.hex}\n`;
      }
      if (level < 2 || (notice.kind === "streamMayHoldMore" && !notice.toDisk && !display.isTerminal())) return "";
      if (notice.kind === "partialRead") return `dj: Partial read:\n\t${shownCounts(tally, style, display)}`;
      // The statistics in the notice just before this one end without a newline.
      const fresh = notice.kind === "streamMayHoldMore" && style === "asv" && !display.isLive() ? "\n" : "";
      return fresh + lines([`dj: ${noticeText(notice)}`]);
    },
    statement: (event: string, statement: Statement): string => {
      // The settings dump is laid out with tabs, so only its fields are escaped.
      if (event !== "settings") return lines(statement.lines);
      const field = (text: string): string => safeLine(text, display).slice(0, -1);
      return statement.lines.map((line: string): string => `${line.split("\t").map(field).join("\t")}\n`).join("");
    },
    statistics,
    progress: (moment: Moment): string =>
      display.isLive() ? liveProgress(moment, display) : plainProgress(moment),
    makeWay: (shown: number): string => (shown > 1 ? `\r\x1b[${shown - 1}A\x1b[J` : "\r\x1b[K"),
    ending: (outcome: Outcome): string => {
      if (style !== "summary")
        return lines(digestLines(outcome)) + (hasStatistics(outcome) ? statistics(outcome.tally) : "");
      return lines([...(level >= 1 ? (outcome.summary?.lines ?? []) : []), ...verdict(outcome, task)]);
    },
    status: firstStatus,
  };
}
