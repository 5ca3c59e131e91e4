/** `mdevctl rpc`: requests are read, run and answered in order, one at a time. */
import { isUtf8 } from 'node:buffer';
import { causeOf } from '../../common/errors';
import { parseKeepingNumbers } from '../../common/json';
import { MANIFEST_BYTES, sizeLimit } from '../../common/limits';
import { wouldBeRespelled } from '../../common/written-number';
import type { Command } from '../../options/command';
import type { Interrupts } from '../../system/interrupts';
import { logLevelOf, settingsOf } from '../environment';
import { undoUndelivered } from '../undelivered';
import { type Answer, answerTo, CODES, errorAnswer, type Session } from './call';
import { methodsOf } from './methods';
import { Streams, TOO_LONG } from './streams';

async function answerToLine(session: Session, line: Buffer | typeof TOO_LONG): Promise<Answer> {
  if (line === TOO_LONG) return errorAnswer(CODES.request, `the line is longer than ${sizeLimit(MANIFEST_BYTES)}`);
  if (!isUtf8(line)) return errorAnswer(CODES.parse, 'the line is not valid UTF-8');
  const text = line.toString().trim();
  if (text === '') return { text: undefined, undos: [] };
  let message: unknown;
  try {
    message = parseKeepingNumbers(text, wouldBeRespelled);
  } catch (error) {
    return errorAnswer(CODES.parse, causeOf(error));
  }
  if (!Array.isArray(message)) return answerTo(session, message);
  if (message.length === 0) return errorAnswer(CODES.request, 'a batch must hold a request');
  const answers: Answer[] = [];
  for (const request of message) answers.push(await answerTo(session, request));
  const texts = answers.flatMap((answer) => answer.text ?? []);
  return { text: texts.length > 0 ? `[${texts.join()}]` : undefined, undos: answers.flatMap(({ undos }) => undos) };
}

/** No lock is held while it waits for the client, whether to read or to write. */
export function serve(commands: readonly Command[], interrupts: Interrupts, env: NodeJS.ProcessEnv): Promise<void> {
  const streams = new Streams(interrupts);
  const session = {
    methods: methodsOf(commands),
    settings: settingsOf(env),
    level: logLevelOf(env) ?? 'warn',
    interrupts,
    writeLog: (text: string) => streams.writeLog(text),
  };
  return interrupts.deferring(async () => {
    for await (const line of streams.lines()) {
      const { text, undos } = await answerToLine(session, line);
      const error = text === undefined ? undefined : await streams.write(text);
      if (error) throw await undoUndelivered(undos, 'cannot write an answer', error);
      if (interrupts.count > 0) break;
    }
    await interrupts.check();
  });
}
