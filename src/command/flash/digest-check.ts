/** Holds an image against a digest, which may be that of the stored or of the unpacked bytes. */
import { type Address, addressOf, view } from "../../../ffi/memory.ts";
import { type Emit, inPieces, ZEROS } from "../../base/memory.ts";
import { oneOf } from "../../base/quote.ts";
import type { OpenFile } from "../../endpoint/file.ts";
import { dataFailure, Failure, failureOf, Status } from "../../failure.ts";
import type { Expectation } from "../../image/expectation.ts";
import { type Selection, type StagePlan, totalLength } from "../../plan.ts";
import type { Reporter } from "../../reporting.ts";
import { Digester, newHasher } from "../../stage/digest.ts";
import { selector } from "../../stage/selection.ts";
import type { Content } from "./content.ts";
import { type Stored, scanFile } from "./stored.ts";

export interface DigestCheck {
  readonly stored: Emit;
  readonly unpacked: Emit;
  /** Ends one side, and says whether it, or a side before it, had the digest. */
  matches(side: Side): boolean;
  mismatch(): Failure;
  /** In words; undefined until a side has matched. */
  outcome(): string | undefined;
}

type Side = "stored" | "unpacked";

function mismatchOf(subject: string, { hex, algorithms, origin }: Expectation, got: string): Failure {
  return dataFailure(subject, `${oneOf(algorithms)} mismatch against ${origin}: expected ${hex}, got ${got}`);
}

export function digestCheck(expectation: Expectation, subject: string, reporter: Reporter): DigestCheck {
  const { hex, algorithms, origin } = expectation;
  const digesters: Partial<Record<Side, Digester>> = {};
  const got: string[] = [];
  let outcome: string | undefined;
  const digester = (side: Side): Digester => {
    digesters[side] ??= new Digester(algorithms, reporter);
    return digesters[side];
  };
  const feed =
    (side: Side): Emit =>
    (at, length) =>
      inPieces(at, length, (piece, bytes) => digester(side).update(piece, bytes));
  return {
    stored: feed("stored"),
    unpacked: feed("unpacked"),
    matches: (side) => {
      const digests = digester(side).finish();
      const match = digests.find((digest) => digest.hex === hex);
      got.push(digests.map((digest) => digest.hex).join(" or ") + (side === "stored" ? "" : " once unpacked"));
      if (match)
        outcome ??= `${match.algorithm}${side === "stored" ? "" : " of the unpacked image"} checked against ${origin}`;
      return outcome !== undefined;
    },
    mismatch: () => mismatchOf(subject, expectation, got.join(", and ")),
    outcome: () => outcome,
  };
}

/** Reads the stored bytes, and the unpacked ones only if those do not match. */
export function checkBeforehand(check: DigestCheck, stored: Stored, content: Content, reporter: Reporter): void {
  scanFile(stored.file, stored.start, reporter, check.stored);
  if (check.matches("stored")) return;
  if (content.packing.length === 0) throw check.mismatch();
  const failure = failureOf(() => content.scan(check.unpacked));
  if (failure && failure.status !== Status.data) throw failure;
  if (failure || !check.matches("unpacked")) throw check.mismatch();
}

/** Reads a file through, and fails unless it has the digest as it is stored. */
export function requireDigest(file: OpenFile, start: number, expectation: Expectation, reporter: Reporter): void {
  // On this thread: there may be hundreds of files, and a thread for each would stay to the end.
  const hashers = expectation.algorithms.map(newHasher);
  scanFile(file, start, reporter, (at, length) => {
    for (const hasher of hashers) hasher.update(view(at, length));
  });
  const got = hashers.map((hasher) => hasher.digest("hex"));
  if (!got.includes(expectation.hex)) throw mismatchOf(file.name, expectation, got.join(" or "));
}

/** Holds a raw image against the digests of a block map, reading only the ranges. */
export function checkRanges(selection: Selection, { file, peek }: Stored, reporter: Reporter): void {
  const count = (_at: Address, length: number): void => {
    reporter.tally.done += length;
    reporter.publish();
  };
  const stage = selector(selection, file.name, count, () => undefined);
  reporter.enter("check", totalLength(selection.ranges));
  for (const { start, length } of selection.ranges) {
    stage.push(ZEROS, stage.unwanted?.() ?? 0);
    for (let done = 0; done < length; ) {
      const piece = peek(start + done, length - done);
      if (piece.length === 0) throw new Failure(Status.io, file.name, "became shorter while it was read");
      stage.push(addressOf(piece), piece.length);
      done += piece.length;
    }
  }
}

/** The stages of `content`, between those that check the digest as it streams. */
export function checkedStages(check: DigestCheck, { algorithms }: Expectation, content: Content): StagePlan[] {
  const purpose = `check the input's ${oneOf(algorithms)}`;
  const isPacked = content.packing.length > 0;
  const end = (): void => {
    if (!check.matches("stored") && !(isPacked && check.matches("unpacked"))) throw check.mismatch();
  };
  if (!isPacked) return [{ kind: "watch", purpose, see: check.stored, end }];
  const first: StagePlan[] = content.readsStored
    ? [{ kind: "watch", see: check.stored, end: () => undefined }]
    : [];
  return [...first, ...content.stages, { kind: "watch", purpose, see: check.unpacked, end }];
}
