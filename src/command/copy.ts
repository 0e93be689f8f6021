/** Plain dj and `dj dd`: two ways to write a plan, and one way to run it. */
import { SIGPIPE } from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { restoreDefault } from "../../ffi/signals.ts";
import { programName } from "../cli/argv.ts";
import { type CopyWords, copyPlan, copyVoice } from "../cli/copy.ts";
import { DD_VOICE, ddRequest } from "../cli/dd.ts";
import { splitDdWords } from "../cli/dd-operands.ts";
import { helpText, VERSION } from "../cli/help.ts";
import { COPY, DD } from "../cli/tables.ts";
import { lookAt, openInput, STDIN } from "../endpoint/open.ts";
import { canHangOnOpen, isStorage, kindOf, type Port } from "../endpoint/port.ts";
import { transfer } from "../engine/transfer.ts";
import { folderOf } from "../paths.ts";
import type { End, Plan } from "../plan.ts";
import { settingsDump } from "../report/preview.ts";
import type { Reporter } from "../report/reporter.ts";
import { STDERR, writeText } from "../report/terminal.ts";
import { guardOutputs, openEnds, showPlan } from "./ends.ts";
import { type Command, type Job, printing, tabled } from "./job.ts";

const DUMP_LEVEL = 3;

/** A file that is yet to be created is judged by its folder. */
function canHang({ path }: End): boolean {
  for (const place of path === undefined ? [] : [path, folderOf(path)]) {
    const found = stat(place);
    if (typeof found !== "number") return canHangOnOpen(place, found);
  }
  return false;
}

/** Opening a FIFO, a tape or a serial line is already an act, so a dry run only looks at those. */
function lookAtInput({ input }: Plan, reporter: Reporter): Port {
  const found = lookAt(input, STDIN);
  if (!found || input.path === undefined || isStorage(kindOf(found))) return openInput(input, reporter);
  return {
    ...input,
    fd: -1,
    kind: kindOf(found),
    stat: found,
    size: undefined,
    fileSystem: 0,
    alignment: 0,
    created: false,
  };
}

function runPlan(plan: Plan, reporter: Reporter): void {
  // Looking a path up can hang too, on a server that is gone. Until signals are held, they simply kill.
  const slow = [plan.input, ...plan.outputs].some(canHang);
  reporter.holdSignals();
  if (slow) reporter.mayBlock();
  if (slow && reporter.voice.style !== "dd") reporter.enter("open", -1);
  // With several outputs, one reader that leaves must not cost the others their data.
  if (plan.outputs.length === 1) restoreDefault(SIGPIPE);
  const input = plan.dryRun ? lookAtInput(plan, reporter) : openInput(plan.input, reporter);
  const claims = guardOutputs(plan, input, reporter);
  if (plan.dryRun) showPlan(plan, input, reporter);
  else reporter.result = transfer(plan, openEnds(plan, input, claims, reporter), reporter);
}

export const copy: Command = tabled(COPY, (given: CopyWords): Job => {
  if (given.has("version")) return printing((): string => VERSION);
  const plan = copyPlan(given);
  const voice = copyVoice(given);
  return {
    voice,
    run: (reporter: Reporter): void => {
      if (voice.level >= DUMP_LEVEL) reporter.state("settings", settingsDump(programName(), plan, voice.level));
      runPlan(plan, reporter);
    },
  };
});

export function dd(words: readonly string[]): Job {
  const { option, operands } = splitDdWords(words);
  if (option)
    return printing((): string => (option === "help" ? helpText(DD) : `dd (dj) ${VERSION.slice(3)}`), DD_VOICE);
  const { plan, voice } = ddRequest(
    operands,
    (warning: string): void => void writeText(STDERR, `dd: ${warning}\n`),
  );
  return { voice, run: (reporter: Reporter): void => runPlan(plan, reporter) };
}
