// The test puts the page's useTopic.ts beside this file.
import { StrictMode, useEffect } from 'react';
import { createRoot } from 'react-dom/client';
import { useTopic } from './useTopic.ts';

type Props = { name: string; id: string; last: number };

const effects: string[] = [];

function Room({ name, id, last }: Props) {
  const messages = useTopic(id, last);
  useEffect(() => {
    effects.push(`mount ${name}`);
    return () => void effects.push(`unmount ${name}`);
  }, [name]);
  // @ts-expect-error: the messages are typed
  messages[0]?.txet;
  return <p id={name}>{messages.map(({ text }) => text).join(' ')}</p>;
}

const root = createRoot(document.body.appendChild(document.createElement('main')));

function show(rooms: Props[]) {
  root.render(
    <StrictMode>
      {rooms.map((props) => (
        <Room key={props.name} {...props} />
      ))}
    </StrictMode>,
  );
}

Object.assign(window, { effects, show });
