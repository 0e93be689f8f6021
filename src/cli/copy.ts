/** Plain dj's options, as a plan. */

import { type Failure, usageFailure } from "../failure.ts";
import {
  type Checks,
  COMPRESSIONS,
  type Compression,
  type End,
  exactly,
  type Plan,
  type Reading,
  type StagePlan,
  standardInput,
  standardOutput,
  type Voice,
  wholeCopy,
} from "../plan.ts";
import { ddAdvice } from "./dd-advice.ts";
import { type Given, helpAdvice, type Use } from "./getopt.ts";
import { nearest } from "./nearest.ts";
import { COPY, SUBCOMMANDS } from "./tables.ts";
import {
  parseAlgorithms,
  parseBlock,
  parseChoice,
  parseDigest,
  parsePad,
  parsePositive,
  parseSize,
} from "./values.ts";

export type CopyWords = Given<typeof COPY.args>;

const DEFAULT_BLOCK = 1024;
const DEFAULT_LEVEL = 2;
const SHORT_NAMES: Readonly<Record<string, Compression>> = { gz: "gzip", zst: "zstd" };

export function compressionNamed(text: string): Compression {
  return parseChoice(SHORT_NAMES[text] ?? text, COMPRESSIONS);
}

function strayOperand(operands: readonly string[]): Failure {
  const [word = ""] = operands;
  const advice = ddAdvice(operands);
  if (advice.length > 0) return usageFailure(word, "plain dj takes options, not dd's operands", ...advice);
  const command = nearest(
    word,
    SUBCOMMANDS.map(({ meta }): string => meta.name),
  );
  const hint = command ? `did you mean 'dj ${command}', as the first word?` : "files are named with -i and -o";
  return usageFailure(word, `unexpected operand; ${hint}`, helpAdvice(COPY));
}

function readingOf(given: CopyWords, defaults: Reading): Reading {
  const count = given.value("count", parseSize) ?? 0n;
  const length = given.value("length", parseSize);
  const retry = given.has("retry");
  // These promise something about the whole stream.
  const fill =
    given.usesOf("full", "length", "hash", "expect", "verify", "tee", "compress", "decompress").length > 0 ||
    (count === 0n && given.usesOf("sync", "truncate").length > 0);
  const reading: Reading = {
    ...defaults,
    block: given.value("input-block", parseBlock) ?? DEFAULT_BLOCK,
    skip: given.value("skip", parseSize) ?? 0n,
    limit: count === 0n ? undefined : { blocks: Number(count), tail: 0 },
    fill,
    onPartial: fill ? "ignore" : retry ? "notice" : "stop",
    onError: retry ? "retry" : "stop",
    pad: given.value(["pad", "A"], parsePad),
  };
  return length === undefined ? reading : exactly(reading, length);
}

function checksOf(given: CopyWords): Checks {
  if (given.has("hash-window") && !given.has("hash")) throw given.misuse("--hash-window", "needs --hash");
  return {
    hashes: given.value("hash", parseAlgorithms) ?? [],
    window: given.value("hash-window", parsePositive),
    expect: given.value("expect", parseDigest),
    verify: given.has("verify"),
  };
}

function outputsOf(given: CopyWords): End[] {
  const outputs = [given.text("output"), ...given.usesOf("tee").map(({ value }: Use): string => value)].map(
    standardOutput,
  );
  if (outputs.filter(({ path }: End): boolean => path === undefined).length > 1) {
    throw given.misuse("--tee -", "standard output is an output already");
  }
  return outputs;
}

export function copyPlan(given: CopyWords): Plan {
  if (given.operands.length > 0) throw strayOperand(given.operands);
  given.atMostOneOf("count", "length");
  const base = wholeCopy(standardInput(given.text("input")), outputsOf(given));
  const reading = readingOf(given, base.reading);
  const block = given.value("output-block", parseBlock) ?? DEFAULT_BLOCK;
  const format = given.value("compress", compressionNamed);
  const stages: StagePlan[] = [];
  if (given.has("decompress")) stages.push({ kind: "decompress", rawAllowed: false });
  if (format) stages.push({ kind: "compress", format });
  return {
    ...base,
    reading,
    stages,
    writing: {
      ...base.writing,
      block,
      seek: given.value("seek", parseSize) ?? 0n,
      gather: block > reading.block || stages.length > 0,
      truncate: given.has("truncate") ? "end" : "never",
      holes: given.has("sparse") ? "punch" : "none",
      sync: given.has("sync") ? "durable" : "none",
      reflink: given.has("reflink"),
      rate: given.value("rate", parsePositive),
    },
    checks: checksOf(given),
    guards: given.has("force") ? "forced" : "on",
    direct: given.has("direct"),
    perBlock: given.has("per-block"),
    dryRun: given.has("dry-run"),
  };
}

export function copyVoice(given: CopyWords): Voice {
  const times = (name: "debug" | "quiet" | "Q"): number => given.usesOf(name).length;
  return {
    style: given.has("json") ? "json" : given.has("human") ? "human" : "asv",
    task: "copy",
    level: DEFAULT_LEVEL + times("debug") - times("quiet") - 2 * times("Q"),
    progress: given.has("progress"),
  };
}
