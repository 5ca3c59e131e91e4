/** One request: a command that runs with a fresh look at the host, and its answer. */
import { Failure, messageOf, Reported, UsageError } from '../../common/errors';
import { isJsonObject } from '../../common/json';
import { Log, type LogLevel } from '../../common/log';
import { didYouMean, nearest } from '../../common/suggest';
import { printable, quote } from '../../common/text';
import { stringifyKeepingNumbers, WrittenNumber } from '../../common/written-number';
import type { Host, Output } from '../../host/host';
import type { Interrupts } from '../../system/interrupts';
import { now } from '../../system/waiting';
import { createHost } from '../create-host';
import type { Settings } from '../environment';
import type { Undo } from '../undelivered';
import { type Methods, openRpcDocument, optionsFromParams } from './methods';

export const CODES = {
  failed: 1,
  parse: -32700,
  request: -32600,
  method: -32601,
  params: -32602,
  internal: -32603,
} as const;

export interface Session {
  readonly methods: Methods;
  readonly settings: Settings;
  readonly level: LogLevel;
  readonly interrupts: Interrupts;
  readonly writeLog: (text: string) => void;
}

export interface Answer {
  /** One line of JSON. Undefined for a notification. */
  readonly text: string | undefined;
  /** To be called if the client does not get the text. */
  readonly undos: readonly Undo[];
}

type Id = string | number | WrittenNumber | null;

/** `member` is JSON already. */
function response(id: Id, member: string): string {
  return `{"jsonrpc":"2.0","id":${stringifyKeepingNumbers(id)},${member}}`;
}

/** `data` is JSON already. */
function errorMember(code: number, message: string, data?: string): string {
  return `"error":{"code":${code},"message":${JSON.stringify(message)}${data === undefined ? '' : `,"data":${data}`}}`;
}

export function errorAnswer(code: number, message: string, id: Id = null): Answer {
  return { text: response(id, errorMember(code, message)), undos: [] };
}

class Capture implements Output {
  text = '';
  readonly undos: Undo[] = [];
  private isFile = false;

  print(text: string): void {
    this.text += text;
  }

  printFile(text: string): void {
    this.text += text;
    this.isFile = true;
  }

  unlessDelivered(undo: Undo): void {
    this.undos.push(undo);
  }

  progress(): void {}

  /** The command's own JSON is put on one line, which is far quicker than parsing it. A string holds no raw line end. */
  asJson(isJson: boolean): string {
    if (this.text === '') return 'null';
    if (this.isFile) return JSON.stringify(this.text.replace(/\n$/, ''));
    return isJson ? this.text.replace(/\n */g, '') : JSON.stringify(printable(this.text).replace(/\n$/, ''));
  }
}

/** A command that carries on, or undoes itself, has logged its causes before its last word. The first gives the kind. */
function failureMember(error: unknown, { errors }: Log, printed: string): string {
  if (error instanceof UsageError) return errorMember(CODES.params, error.message);
  if (!(error instanceof Failure)) return errorMember(CODES.internal, messageOf(error));
  const logged = error instanceof Reported ? [] : errors;
  const kind = logged[0]?.kind ?? error.kind;
  const causes = logged.map(({ message }) => message.split('\n'));
  const advice = [...causes.flatMap((cause) => cause.slice(1)), ...(error.advice === undefined ? [] : [error.advice])];
  const data = `{"kind":"${kind}","advice":${JSON.stringify(advice.join('\n') || null)},"result":${printed}}`;
  return errorMember(CODES.failed, [...causes.map(([reason]) => reason), error.reason].join('; '), data);
}

async function outcomeOf(session: Session, method: string, params: unknown, capture: Capture): Promise<string> {
  const command = session.methods.get(method);
  if (method === 'rpc.discover') return `"result":${JSON.stringify(openRpcDocument(session.methods))}`;
  if (!command) {
    return errorMember(
      CODES.method,
      `unknown method ${quote(method)}${didYouMean(nearest(method, [...session.methods.keys()]))}`,
    );
  }
  if (Array.isArray(params) && params.length > 0) {
    return errorMember(CODES.params, 'parameters are given by name, in an object');
  }
  const { settings, level, interrupts, writeLog } = session;
  const [log, asked] = [new Log(level, writeLog), now()];
  let host: Host | undefined;
  let isJson = false;
  try {
    const options = optionsFromParams(command, isJsonObject(params) ? params : {});
    isJson = options.dumpjson === true;
    await interrupts.check();
    host = createHost(settings, { log, output: capture, interrupts, secondsSinceAsked: () => (now() - asked) / 1000 });
    await command.run(host, options);
    return `"result":${capture.asJson(isJson)}`;
  } catch (error) {
    // A listing that broke off is no JSON.
    const isWhole = !isJson || capture.text.endsWith('\n');
    return failureMember(error, log, isWhole ? capture.asJson(isJson) : 'null');
  } finally {
    host?.callouts.close();
  }
}

export async function answerTo(session: Session, request: unknown): Promise<Answer> {
  if (!isJsonObject(request)) return errorAnswer(CODES.request, 'a request must be an object');
  const { jsonrpc, id, method, params } = request;
  const hasId = typeof id === 'string' || typeof id === 'number' || id instanceof WrittenNumber || id === null;
  const fault = [
    !hasId && id !== undefined && '"id" must be a string, a number or null',
    jsonrpc !== '2.0' && '"jsonrpc" must be "2.0"',
    params !== undefined && !isJsonObject(params) && !Array.isArray(params) && '"params" must be an object',
  ].find((each) => each !== false);
  if (fault !== undefined || typeof method !== 'string') {
    return errorAnswer(CODES.request, fault ?? '"method" must be a string', hasId ? id : null);
  }
  const capture = new Capture();
  const member = await outcomeOf(session, method, params, capture);
  if (hasId) return { text: response(id, member), undos: capture.undos };
  if (member.startsWith('"error"')) {
    session.writeLog(`Warning: the notification ${quote(method)} has failed: {${member}}\n`);
  }
  return { text: undefined, undos: [] };
}
