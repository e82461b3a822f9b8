function example_client(jeromq, port, seconds)
% Print the largest field on the scalp, once a second. It is written for MATLAB and Octave alike.
%
% Start a daemon first, with "opmctl demo". Then give the path of JeroMQ's jar file:
%
%   example_client('/usr/share/java/jeromq.jar')
%   example_client('C:\jeromq.jar', 7600, 10)  % the daemon's port, and how many seconds to read

if nargin < 2, port = 7600; end
if nargin < 3, seconds = Inf; end
javaaddpath(jeromq);
context = javaObject('org.zeromq.ZContext');
closer = onCleanup(@() context.close());

% A command is one JSON object, and so is its reply.
commands = connect(context, 3, port);  % REQ
commands.send(jsonencode(struct('protocol', 1, 'command', 'info')));
reply = jsondecode(char(received(commands)));
info = reply.result;
channels = info.channels;
if isstruct(channels), channels = num2cell(channels); end
scalp = cellfun(@(channel) strcmp(channel.kind, 'meg'), channels);

% A block of samples is three frames: its topic, a JSON header, and the numbers.
stream = connect(context, 2, port + 1);  % SUB
stream.subscribe(int8('block'));
expected = [];
count = 0;
missed = 0;
peak = 0;
while seconds > 0
    received(stream);
    header = jsondecode(char(received(stream)));
    data = reshape(typecast(received(stream), 'double'), header.n_samples, header.n_channels)';
    if ~isempty(expected), missed = missed + header.first_sample - expected; end
    expected = header.first_sample + header.n_samples;
    peak = max(peak, max(max(abs(data(scalp, :)))));
    count = count + header.n_samples;
    if count >= info.sfreq
        fprintf('%d s: %.1f pT; %d samples missed\n', floor(expected / info.sfreq), peak * 1e12, missed);
        count = 0;
        peak = 0;
        seconds = seconds - 1;
    end
end
end

function socket = connect(context, kind, port)
socket = context.createSocket(int32(kind));
socket.setReceiveTimeOut(5000);
socket.connect(sprintf('tcp://127.0.0.1:%d', port));
end

function bytes = received(socket)
bytes = socket.recv();
if isempty(bytes), error('Nothing was heard from a daemon for 5 s.'); end
bytes = typecast(bytes(:)', 'uint8');
end
